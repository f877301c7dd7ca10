// Flies a transfer again for its picture, so that the page need hold only nodes. Each arc starts from its stored node
// and switches at its stored times, so no error is carried far.
"use strict";

const RADIANS_A_STEP = 0.01, STEPS_A_POINT = 4;

// y = (r, v, m, lambda_r, lambda_v). lambda_m only decides the switches, which are known.
function rates(stage, y, thrust) {
  const f = [y[3], y[4], y[5], y[0] + 2 * y[4], y[1] - 2 * y[3], 0, -thrust / stage.exhaust_speed,
             -y[10], -y[11], 0, 2 * y[11] - y[7], -2 * y[10] - y[8], -y[9]];
  const push = thrust && thrust / y[6] / Math.hypot(y[10], y[11], y[12]);
  f.pull = 1;
  for (const [mass, x] of [[1 - stage.mu, -stage.mu], [stage.mu, 1 - stage.mu]]) {
    const r = [y[0] - x, y[1], y[2]], squared = r[0] * r[0] + r[1] * r[1] + r[2] * r[2];
    const pull = mass / (squared * Math.sqrt(squared));
    const along = 3 * (r[0] * y[10] + r[1] * y[11] + r[2] * y[12]) / squared;
    for (let i = 0; i < 3; i++) {
      f[3 + i] -= pull * r[i];
      f[7 + i] += pull * (y[10 + i] - along * r[i]);
    }
    f.pull += pull;
  }
  for (let i = 0; i < 3; i++) f[3 + i] -= push * y[10 + i];
  return f;
}

// Returns y after `span`, and the points on the way in thousands of km from the secondary.
function flyLeg(stage, start, span, thrust) {
  const place = (y) => [y[0] - 1 + stage.mu, y[1], y[2]].map((x) => x * stage.distance_km / 1000);
  let y = start.slice(0, 13);
  const points = [place(y)], ahead = (k, h) => y.map((value, i) => value + h * k[i]);
  for (let left = span, step = 1; left > 0; step++) {
    const k1 = rates(stage, y, thrust), h = Math.min(left, RADIANS_A_STEP / Math.sqrt(k1.pull));
    const k2 = rates(stage, ahead(k1, h / 2), thrust), k3 = rates(stage, ahead(k2, h / 2), thrust);
    const k4 = rates(stage, ahead(k3, h), thrust);
    y = y.map((value, i) => value + h / 6 * (k1[i] + 2 * k2[i] + 2 * k3[i] + k4[i]));
    left -= h;
    if (step % STEPS_A_POINT === 0 || !(left > 0)) points.push(place(y));
  }
  return { y, points };
}

// The burns and coasts of one transfer: each has `on`, its first and last day, and its points.
function flyTransfer(stage, row) {
  const legs = [];
  let clock = 0;
  for (const arc of stage.arcs[row]) {
    let { y, on } = arc, from = 0;
    for (const to of [...arc.switches, arc.span]) {
      const flown = flyLeg(stage, y, to - from, on ? stage.thrust : 0);
      legs.push({ on, days: [clock + from, clock + to].map((time) => time * stage.days), points: flown.points });
      [y, on, from] = [flown.y, !on, to];
    }
    clock += arc.span;
  }
  return legs;
}

function flyOrbit(stage, orbit) {
  return flyLeg(stage, [...orbit.state, 1, 0, 0, 0, 0, 0, 0], orbit.period || 0, 0).points;
}

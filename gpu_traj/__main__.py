from gpu_traj.cli import main

raise SystemExit(main())

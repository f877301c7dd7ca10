#!/bin/sh
# Prints the CUDA series, 12 or 13, that this machine's GPUs and driver can use, or nothing if it has no NVIDIA GPU.
# CUDA 13 needs driver 580 and compute capability 7.5, which a V100 lacks.
nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader 2>/dev/null | awk -F ', *' '
  /^[0-9.]+, *[0-9.]+$/ { if (int($1) < 580 || $2 + 0 < 7.5) series = 12; else if (!series) series = 13 }
  END { if (series) print series }'

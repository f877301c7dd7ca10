# Builds the fused kernel as plain shared libraries, one for each instruction set. They are separate
# files because a linker would merge their inline functions and run AVX-512 code on any processor.
cmake_minimum_required(VERSION 3.18)
project(gpu_traj_kernels LANGUAGES CXX)

option(GPU_TRAJ_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

function(add_kernel name source)
  add_library(${name} MODULE kernels/${source})
  set_target_properties(${name} PROPERTIES PREFIX "" SUFFIX ".so" CXX_STANDARD 17 CXX_VISIBILITY_PRESET hidden)
  # GCC 12's own AVX-512 headers set off the two warnings that are silenced.
  target_compile_options(${name} PRIVATE -O2 -fno-math-errno -ffp-contract=fast -Wall -Wextra -Wno-maybe-uninitialized -Wno-uninitialized ${ARGN})
  if(GPU_TRAJ_SANITIZE)
    # Instrumented code takes many times as long to compile if it is flattened or scheduled.
    target_compile_options(${name} PRIVATE -O1 -Dflatten= -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
    target_link_options(${name} PRIVATE -fsanitize=address,undefined)
  else()
    target_compile_options(${name} PRIVATE "$<$<CXX_COMPILER_ID:GNU>:-fschedule-insns;-fsched-pressure>")
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION gpu_traj/_native)
endfunction()

add_kernel(baseline cpu.cpp)
add_kernel(cuda_on_host cuda_on_host.cpp)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernel(avx2 cpu.cpp -mavx2 -mfma)
  add_kernel(avx512 cpu.cpp -mavx512f -mavx512dq -mavx512vl -mfma)
endif()

# NVRTC compiles these on the user's machine.
install(DIRECTORY kernels/ DESTINATION gpu_traj/_native/source FILES_MATCHING PATTERN "*.hpp" PATTERN "*.cu")

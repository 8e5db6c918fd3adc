cmake_minimum_required(VERSION 3.24)
project(copes LANGUAGES CXX)

set(COPES_CUDA "" CACHE STRING "1 demands CUDA, 0 leaves it out; empty builds it if nvcc works")
set(COPES_NVCC "" CACHE FILEPATH "The nvcc to use, which scripts/build_backend.py chooses")
option(COPES_BINDINGS "Build the Python module" ON)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
find_package(Threads REQUIRED)

add_library(copes_cpu STATIC csrc/cpu/attention.cpp csrc/cpu/linear.cpp csrc/cpu/threads.cpp
  csrc/cpu/checksum.cpp csrc/cpu/factors.cpp csrc/cpu/low_rank_update.cpp csrc/cpu/low_rank_write.cpp
  csrc/cpu/path.cpp csrc/cpu/scalar.cpp csrc/cpu/update.cpp csrc/cpu/write.cpp)
target_include_directories(copes_cpu PUBLIC csrc)
target_link_libraries(copes_cpu PUBLIC Threads::Threads)
# A contracted a*b+c is rounded once instead of twice, which would change the noise.
target_compile_options(copes_cpu PUBLIC
  "$<$<COMPILE_LANGUAGE:CXX>:-ffp-contract=off;-fno-math-errno;-Wall;-Wextra>")

# Only these files may use the wider instructions: the path is chosen at run time.
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  target_sources(copes_cpu PRIVATE csrc/cpu/avx2.cpp csrc/cpu/avx512.cpp)
  set_source_files_properties(csrc/cpu/avx2.cpp PROPERTIES COMPILE_OPTIONS "-mavx2;-mfma;-mf16c")
  # GCC 12 warns about the undefined operands within its own AVX-512 intrinsics.
  set_source_files_properties(csrc/cpu/avx512.cpp PROPERTIES
    COMPILE_OPTIONS "-mavx512f;-mfma;$<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized>")
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  target_sources(copes_cpu PRIVATE csrc/cpu/neon.cpp)
endif()

# GCC interleaves the loops' independent chains only when asked to.
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  set_property(SOURCE csrc/cpu/avx2.cpp csrc/cpu/avx512.cpp APPEND PROPERTY
    COMPILE_OPTIONS -fschedule-insns -fsched-pressure -fno-tree-reassoc)
endif()

if(NOT COPES_CUDA STREQUAL "0")
  include(csrc/cuda/cuda.cmake)
endif()

if(COPES_BINDINGS)
  find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
  find_package(pybind11 CONFIG REQUIRED)
  pybind11_add_module(_native NO_EXTRAS bindings/module.cpp)
  target_link_libraries(_native PRIVATE copes_cpu $<TARGET_NAME_IF_EXISTS:copes_cuda>)
  target_compile_options(_native PRIVATE -O1)

  # copes/kernels/extension.py computes the same digest in a checkout, to notice a stale build.
  file(GLOB_RECURSE sources RELATIVE ${CMAKE_CURRENT_SOURCE_DIR}
    bindings/*.cpp csrc/*.h csrc/*.cpp csrc/*.cu csrc/*.cuh)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
  foreach(source IN LISTS sources)
    file(SHA256 ${CMAKE_CURRENT_SOURCE_DIR}/${source} digest)
    list(APPEND digests ${digest})
  endforeach()
  list(SORT digests)
  string(SHA256 digest "${digests}")
  target_compile_definitions(_native PRIVATE COPES_SOURCE_DIGEST="${digest}")
endif()

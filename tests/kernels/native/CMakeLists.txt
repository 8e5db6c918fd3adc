# The kernels with an emulated GPU: as a program, and as a Python module.
cmake_minimum_required(VERSION 3.24)
project(copes_emulated LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(COPES_CUDA 0 CACHE STRING "")
set(root ${CMAKE_CURRENT_LIST_DIR}/../../..)
add_subdirectory(${root} copes)

add_library(emulated_cuda STATIC ${root}/csrc/cuda/kernels.cu)
set_source_files_properties(${root}/csrc/cuda/kernels.cu PROPERTIES LANGUAGE CXX)
target_include_directories(emulated_cuda PUBLIC emulation)
target_compile_definitions(emulated_cuda INTERFACE
  COPES_CUDA_ARCHITECTURES="emulated" COPES_CUDA_VERSION="0.0")
target_link_libraries(emulated_cuda PUBLIC copes_cpu)

add_executable(harness harness.cpp)
target_link_libraries(harness PRIVATE emulated_cuda)
target_compile_options(harness PRIVATE -O0)

if(COPES_BINDINGS)
  target_link_libraries(_native PRIVATE emulated_cuda)
  target_compile_options(_native PRIVATE -O0)
endif()

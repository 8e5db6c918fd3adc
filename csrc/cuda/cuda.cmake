# Defines the target copes_cuda if there is an nvcc that can build it.

# Without nvcc the build goes on for the CPU alone, unless COPES_CUDA=1 demands CUDA.
macro(go_without_cuda reason)
  if(COPES_CUDA STREQUAL "1")
    message(FATAL_ERROR "COPES_CUDA=1, but ${reason}")
  endif()
  message(STATUS "Building without CUDA: ${reason}")
  return()
endmacro()

find_program(NVCC NAMES $ENV{CUDACXX} nvcc
  HINTS ENV CUDA_HOME ENV CUDA_PATH PATHS /usr/local/cuda PATH_SUFFIXES bin)
if(NOT NVCC)
  go_without_cuda("nvcc was not found; put it on the PATH or set CUDA_HOME")
endif()

execute_process(COMMAND ${NVCC} --version OUTPUT_VARIABLE nvcc_version)
if(NOT nvcc_version MATCHES "release ([0-9.]+)" OR CMAKE_MATCH_1 VERSION_LESS 11.8)
  go_without_cuda("${NVCC} is not from CUDA 11.8 or later")
endif()

execute_process(COMMAND ${NVCC} --list-gpu-code OUTPUT_VARIABLE known)
string(REGEX MATCHALL "sm_(80|86|89|90|100|120)" architectures "${known}")
list(REMOVE_DUPLICATES architectures)
list(SORT architectures COMPARE NATURAL)
list(APPEND architectures compute_80)
list(JOIN architectures "," codes)
list(JOIN architectures " " names)

set(CMAKE_CUDA_COMPILER ${NVCC})
set(CMAKE_CUDA_ARCHITECTURES OFF)
set(CMAKE_CUDA_STANDARD 17)
set(CMAKE_CUDA_VISIBILITY_PRESET hidden)
# With the static runtime, the module imports on a machine that has no driver or toolkit.
set(CMAKE_CUDA_RUNTIME_LIBRARY Static)
enable_language(CUDA)

add_library(copes_cuda STATIC ${CMAKE_CURRENT_LIST_DIR}/kernels.cu)
target_link_libraries(copes_cuda PUBLIC copes_cpu)
target_compile_definitions(copes_cuda INTERFACE COPES_CUDA_ARCHITECTURES="${names}")
# Every architecture is assembled from the one PTX, which is also kept for later GPUs. The flags
# that hold it to IEEE arithmetic are in a file, so that scripts/cuda_evidence.py uses them too.
target_compile_options(copes_cuda PRIVATE
  "--generate-code=arch=compute_80,code=[${codes}]"
  "--options-file=${CMAKE_CURRENT_LIST_DIR}/nvcc.flags")

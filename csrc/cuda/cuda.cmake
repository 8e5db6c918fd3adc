# Defines the target copes_cuda if there is an nvcc that can build it.

# Without nvcc the build goes on for the CPU alone, unless COPES_CUDA=1 demands CUDA.
macro(go_without_cuda reason)
  if(COPES_CUDA STREQUAL "1")
    message(FATAL_ERROR "COPES_CUDA=1, but ${reason}")
  endif()
  message(STATUS "Building without CUDA: ${reason}")
  return()
endmacro()

if(NOT COPES_NVCC)
  go_without_cuda("there is no nvcc of CUDA 11.8 or later; put one on the PATH or set CUDA_HOME")
endif()

# NVIDIA's wheels keep their libraries in lib, and their nvcc looks only in lib64.
cmake_path(GET COPES_NVCC PARENT_PATH tools)
cmake_path(GET tools PARENT_PATH toolkit)
set(CMAKE_CUDA_FLAGS "$ENV{CUDAFLAGS} ${CMAKE_CUDA_FLAGS}")
if(EXISTS "${toolkit}/lib/libcudart_static.a")
  string(APPEND CMAKE_CUDA_FLAGS " \"-L${toolkit}/lib\"")
endif()

# Each nvcc refuses host compilers and C libraries that are much newer than it.
file(WRITE ${CMAKE_BINARY_DIR}/trial.cu "__global__ void kernel() {}\nint main() {}\n")
separate_arguments(flags UNIX_COMMAND "${CMAKE_CUDA_FLAGS}")
if(DEFINED ENV{CUDAHOSTCXX})
  list(APPEND flags -ccbin "$ENV{CUDAHOSTCXX}")
endif()
execute_process(COMMAND ${COPES_NVCC} ${flags} trial.cu -o trial
  WORKING_DIRECTORY ${CMAKE_BINARY_DIR} RESULT_VARIABLE failed ERROR_VARIABLE complaint)
if(failed)
  go_without_cuda("${COPES_NVCC} does not work here (CUDAHOSTCXX names its compiler): ${complaint}")
endif()

execute_process(COMMAND ${COPES_NVCC} --list-gpu-code OUTPUT_VARIABLE known)
string(REGEX MATCHALL "sm_(75|80|86|89|90|100|120)" architectures "${known}")
list(REMOVE_DUPLICATES architectures)
list(SORT architectures COMPARE NATURAL)
list(APPEND architectures compute_75)
list(JOIN architectures "," codes)
list(JOIN architectures " " names)

set(CMAKE_CUDA_COMPILER ${COPES_NVCC})
set(CMAKE_CUDA_ARCHITECTURES OFF)
set(CMAKE_CUDA_STANDARD 17)
set(CMAKE_CUDA_VISIBILITY_PRESET hidden)
# With the static runtime, the module imports on a machine that has no driver or toolkit.
set(CMAKE_CUDA_RUNTIME_LIBRARY Static)
enable_language(CUDA)

add_library(copes_cuda STATIC ${CMAKE_CURRENT_LIST_DIR}/kernels.cu)
target_link_libraries(copes_cuda PUBLIC copes_cpu)
target_compile_definitions(copes_cuda INTERFACE
  COPES_CUDA_ARCHITECTURES="${names}" COPES_CUDA_VERSION="${CMAKE_CUDA_COMPILER_VERSION}")
# Every architecture is assembled from the one PTX, which is also kept for later GPUs. The flags
# that hold it to IEEE arithmetic are in a file, so that scripts/cuda_evidence.py uses them too.
target_compile_options(copes_cuda PRIVATE
  "--generate-code=arch=compute_75,code=[${codes}]"
  "--options-file=${CMAKE_CURRENT_LIST_DIR}/nvcc.flags")

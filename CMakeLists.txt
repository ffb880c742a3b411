cmake_minimum_required(VERSION 3.26...3.31)
project(gpu_tvden LANGUAGES CXX)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.SABIModule)
find_package(Threads REQUIRED)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(source ${PROJECT_SOURCE_DIR}/kernels/cpu)
include_directories(kernels)

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  set(all_instruction_sets baseline avx2 avx512)
else()
  set(all_instruction_sets baseline)
endif()
set(TVDEN_INSTRUCTION_SETS all CACHE STRING "A list of: all, native, baseline, avx2, avx512")
option(TVDEN_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)

set(instruction_sets ${TVDEN_INSTRUCTION_SETS})
if(all IN_LIST instruction_sets)
  set(instruction_sets ${all_instruction_sets})
elseif(native IN_LIST instruction_sets)
  try_run(status compiled SOURCES ${source}/native.cpp RUN_OUTPUT_VARIABLE best)
  list(TRANSFORM instruction_sets REPLACE native "${best}")
  list(REMOVE_DUPLICATES instruction_sets)
endif()

if(MSVC)
  set(avx2_flags /arch:AVX2)
  set(avx512_flags /arch:AVX512)
else()
  # No -ffast-math: linking with it would switch the whole process to flush-to-zero.
  # The loops are vectorised by hand, and -O3 only makes them longer and slower.
  add_compile_options(-O2 -fno-math-errno -Wall -Wextra -Wno-psabi)
  set(avx2_flags -mavx2 -mfma)
  set(avx512_flags -mavx512f -mavx512dq -mavx512vl -mfma)
endif()
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU)
  # These passes find nothing in loops that are inlined by force, and cost a quarter of the build.
  add_compile_options(-fno-ipa-cp -fno-ipa-icf -fno-ipa-modref -fno-ipa-sra -fno-partial-inlining
    -fno-gcse -fno-thread-jumps --param=ggc-min-heapsize=500000)
endif()
if(TVDEN_SANITIZE)
  add_compile_options(
    -O1 -fsanitize=address,undefined -fno-sanitize-recover=all -fno-sanitize-address-use-after-scope)
  add_link_options(-fsanitize=address,undefined)
endif()

function(add_extension name)
  Python_add_library(${name} MODULE USE_SABI 3.11 WITH_SOABI ${ARGN})
  install(TARGETS ${name} LIBRARY DESTINATION gpu_tvden/backends)
endfunction()

add_extension(_cpu_features ${source}/features.cpp)

# One module per instruction set, so that the linker cannot mix their inline functions.
# They come first, so that the longest compilations start first.
foreach(name IN LISTS instruction_sets)
  set(module _cpu_${name})
  add_extension(${module} ${source}/bregman.cpp ${source}/tile_operations.cpp
    ${source}/packed_operations.cpp ${source}/module.cpp)
  target_compile_definitions(${module} PRIVATE
    TVDEN_MODULE="${module}" TVDEN_ENTRY_POINT=PyInit_${module})
  target_compile_options(${module} PRIVATE ${${name}_flags})
  target_link_libraries(${module} PRIVATE common)
endforeach()

# What uses no SIMD packs is compiled once, and linked into every module.
add_library(common OBJECT
  ${source}/aggregation.cpp ${source}/bindings.cpp ${source}/launch.cpp
  ${source}/scalar_operations.cpp ${source}/threads.cpp)
target_link_libraries(common PRIVATE Python::SABIModule PUBLIC Threads::Threads)
target_compile_definitions(common PRIVATE Py_LIMITED_API=0x030B0000)

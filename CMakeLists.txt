cmake_minimum_required(VERSION 3.18...3.31)
project(kmlsh LANGUAGES NONE)

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(FATAL_ERROR "kmlsh needs a C++17 compiler (GCC or Clang), and none was found.")
endif()
enable_language(CXX)
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "kmlsh needs GCC or Clang, for their vector types; found ${CMAKE_CXX_COMPILER_ID}.")
endif()

option(KMLSH_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
find_package(nanobind CONFIG REQUIRED)

nanobind_add_module(_native NOMINSIZE STABLE_ABI
  src/native/bind/module.cpp src/native/bind/rows.cpp src/native/bind/search.cpp src/native/bind/join.cpp
  src/native/bind/links.cpp
  src/native/simd/dispatch.cpp src/native/simd/kernels_portable.cpp)
target_include_directories(_native PRIVATE src/native)
target_compile_features(_native PRIVATE cxx_std_17)
# Without fused multiply-adds every kernel rounds alike, so an index moves between machines.
target_compile_options(_native PRIVATE
  -O3 -Wall -ffp-contract=off -fno-math-errno -fno-trapping-math)

include(CheckCXXSourceCompiles)
check_cxx_source_compiles("#ifndef __x86_64__\n#error\n#endif\nint main() {}" KMLSH_X86)
if(KMLSH_X86)
  target_compile_definitions(_native PRIVATE KMLSH_X86)
  target_sources(_native PRIVATE src/native/simd/kernels_avx2.cpp src/native/simd/kernels_avx512vnni.cpp)
  set_source_files_properties(src/native/simd/kernels_avx2.cpp PROPERTIES COMPILE_OPTIONS "-mavx2;-mpopcnt")
  set_source_files_properties(src/native/simd/kernels_avx512vnni.cpp PROPERTIES COMPILE_OPTIONS
    "-mpopcnt;-mavx512f;-mavx512bw;-mavx512dq;-mavx512vl;-mavx512vnni;-mprefer-vector-width=512")
endif()

check_cxx_source_compiles("#ifndef __AARCH64EL__\n#error\n#endif\nint main() {}" KMLSH_ARM)
if(KMLSH_ARM)
  target_compile_definitions(_native PRIVATE KMLSH_ARM)
  target_compile_options(_native PRIVATE -Wno-psabi)  # notes on GCC 10's change of calling convention
  target_sources(_native PRIVATE src/native/simd/kernels_neon.cpp src/native/simd/kernels_neondot.cpp)
  set_source_files_properties(src/native/simd/kernels_neondot.cpp PROPERTIES COMPILE_OPTIONS "-march=armv8.2-a+dotprod")
endif()

if(KMLSH_SANITIZE)
  set(SANITIZERS -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  target_compile_options(_native PRIVATE ${SANITIZERS} -O1 -fno-omit-frame-pointer -g1)
  target_link_options(_native PRIVATE ${SANITIZERS})
endif()

install(TARGETS _native LIBRARY DESTINATION kmlsh)

cmake_minimum_required(VERSION 3.16)
project(fit CXX)

find_package(PkgConfig REQUIRED)
pkg_check_modules(MVR REQUIRED IMPORTED_TARGET mvr)

add_executable(fit fit.cpp)
target_compile_features(fit PRIVATE cxx_std_17)
target_link_libraries(fit PRIVATE PkgConfig::MVR)

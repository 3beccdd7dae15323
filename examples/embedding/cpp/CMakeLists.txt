cmake_minimum_required(VERSION 3.16)
project(fit CXX)

option(STATIC "Link mvr statically" OFF)
find_package(mvr 0.3 REQUIRED)

add_executable(fit fit.cpp)
target_compile_features(fit PRIVATE cxx_std_17)
if(STATIC)
  target_link_libraries(fit PRIVATE mvr::static)
else()
  target_link_libraries(fit PRIVATE mvr::mvr)
endif()

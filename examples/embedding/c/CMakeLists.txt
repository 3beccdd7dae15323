cmake_minimum_required(VERSION 3.16)
project(fit C)

option(STATIC "Link mvr statically" OFF)
find_package(mvr 0.3 REQUIRED)

add_executable(fit fit.c)
target_compile_features(fit PRIVATE c_std_99)
if(STATIC)
  target_link_libraries(fit PRIVATE mvr::static)
else()
  target_link_libraries(fit PRIVATE mvr::mvr)
endif()

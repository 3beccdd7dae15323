cmake_minimum_required(VERSION 3.18)
project(bands C)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(mvr 0.3 REQUIRED)

python_add_library(bands MODULE WITH_SOABI bands.c)
target_link_libraries(bands PRIVATE mvr::static)
install(TARGETS bands DESTINATION .)

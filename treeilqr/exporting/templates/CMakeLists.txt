cmake_minimum_required(VERSION 3.13)
project($prefix C)

add_library(${prefix}_controller $prefix.c)
target_compile_features(${prefix}_controller PUBLIC c_std_99)
target_include_directories(${prefix}_controller PUBLIC $${CMAKE_CURRENT_SOURCE_DIR})
if(NOT MSVC)
  target_link_libraries(${prefix}_controller PUBLIC m)
endif()

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
  add_executable(replay replay.c)
  target_link_libraries(replay PRIVATE ${prefix}_controller)
endif()

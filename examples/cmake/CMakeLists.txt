# cmake examples/cmake -B build -DCMAKE_PREFIX_PATH=DIR && cmake --build build
cmake_minimum_required(VERSION 3.13)
project(hello C)
find_package(shm_alloc 0.1 REQUIRED)

add_executable(hello ../hello.c)
target_link_libraries(hello shm_alloc::shm_alloc)

add_executable(hello_static ../hello.c)
target_link_libraries(hello_static shm_alloc::shm_alloc_static)

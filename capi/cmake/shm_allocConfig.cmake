# Defines shm_alloc::shm_alloc and shm_alloc::shm_alloc_static. Every path is relative to this file, so the
# prefix may move.
get_filename_component(_shm_alloc_lib "${CMAKE_CURRENT_LIST_DIR}/../.." REALPATH)
get_filename_component(_shm_alloc_include "${_shm_alloc_lib}/@INCLUDE@" ABSOLUTE)

if(NOT TARGET shm_alloc::shm_alloc)
  add_library(shm_alloc::shm_alloc SHARED IMPORTED)
  set_target_properties(shm_alloc::shm_alloc PROPERTIES
    IMPORTED_LOCATION "${_shm_alloc_lib}/libshm_alloc.so.1"
    IMPORTED_SONAME libshm_alloc.so.1
    INTERFACE_INCLUDE_DIRECTORIES "${_shm_alloc_include}")

  add_library(shm_alloc::shm_alloc_static STATIC IMPORTED)
  set_target_properties(shm_alloc::shm_alloc_static PROPERTIES
    IMPORTED_LOCATION "${_shm_alloc_lib}/libshm_alloc.a"
    INTERFACE_INCLUDE_DIRECTORIES "${_shm_alloc_include}"
    INTERFACE_LINK_LIBRARIES "pthread;dl;m")
endif()

unset(_shm_alloc_lib)
unset(_shm_alloc_include)

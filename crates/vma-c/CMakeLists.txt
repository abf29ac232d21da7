# add_subdirectory(<this folder> vma_rs), then target_link_libraries(<program> PRIVATE vma_rs).
#
# vma_rs compiles vma_rs.c into the program, with the program's own include folders and macros.
# vma_rs_library is for a program that includes vma_rs.c in one of its files instead.
cmake_minimum_required(VERSION 3.20)
project(vma_rs LANGUAGES C)

set(VMA_RS_LIBRARY "" CACHE FILEPATH "A built libvma_rs, in place of running Cargo")
find_package(Threads REQUIRED)

add_library(vma_rs_library INTERFACE)
set(library "${VMA_RS_LIBRARY}")
if(NOT library)
    find_program(CARGO cargo REQUIRED)
    set(library "${CMAKE_CURRENT_BINARY_DIR}/release/${CMAKE_STATIC_LIBRARY_PREFIX}vma_rs${CMAKE_STATIC_LIBRARY_SUFFIX}")
    add_custom_target(vma_rs_cargo
        COMMAND "${CARGO}" build --release --locked -p vma-c --target-dir "${CMAKE_CURRENT_BINARY_DIR}"
        WORKING_DIRECTORY "${CMAKE_CURRENT_SOURCE_DIR}" BYPRODUCTS "${library}" VERBATIM)
    add_dependencies(vma_rs_library vma_rs_cargo)
endif()
target_include_directories(vma_rs_library INTERFACE "${CMAKE_CURRENT_SOURCE_DIR}")
# After the library come those that Rust's standard library needs.
target_link_libraries(vma_rs_library INTERFACE "${library}" ${CMAKE_THREAD_LIBS_INIT} ${CMAKE_DL_LIBS}
    "$<IF:$<PLATFORM_ID:Windows>,ntdll;userenv;ws2_32;dbghelp,m>")

# A project that has not enabled C would pass over a .c file in silence.
get_directory_property(has_c DIRECTORY "${CMAKE_SOURCE_DIR}" DEFINITION CMAKE_C_COMPILER_LOADED)
set(source "${CMAKE_CURRENT_SOURCE_DIR}/vma_rs.c")
if(NOT has_c)
    set(source "${CMAKE_CURRENT_BINARY_DIR}/vma_rs.cpp")
    file(CONFIGURE OUTPUT "${source}" CONTENT "#include \"vma_rs.c\"\n")
endif()
add_library(vma_rs INTERFACE)
target_sources(vma_rs INTERFACE "${source}")
target_link_libraries(vma_rs INTERFACE vma_rs_library)

# add_subdirectory(<this folder> vma_rs), then target_link_libraries(<program> PRIVATE vma_rs).
#
# vma_rs compiles vma_rs.c into the program, with the program's own include folders and macros.
# vma_rs_library is for a program that includes vma_rs.c in one of its files instead.
cmake_minimum_required(VERSION 3.20)
project(vma_rs LANGUAGES C)

set(VMA_RS_LIBRARY "" CACHE FILEPATH "A built libvma_rs, in place of running Cargo")
set(VMA_RS_TARGET "" CACHE STRING "Rust's name for the platform, when cross-compiling")
find_package(Threads REQUIRED)

add_library(vma_rs_library INTERFACE)
set(library "${VMA_RS_LIBRARY}")
if(NOT library)
    find_program(CARGO cargo REQUIRED)
    if(CMAKE_CROSSCOMPILING AND NOT VMA_RS_TARGET)
        message(FATAL_ERROR "To cross-compile vma_rs, set VMA_RS_TARGET, such as to aarch64-linux-android")
    endif()
    set(library "${CMAKE_CURRENT_BINARY_DIR}/${VMA_RS_TARGET}/release/${CMAKE_STATIC_LIBRARY_PREFIX}vma_rs${CMAKE_STATIC_LIBRARY_SUFFIX}")
    add_custom_target(vma_rs_cargo
        COMMAND "${CARGO}" rustc --release --locked -p vma-c --crate-type staticlib
            --target-dir "${CMAKE_CURRENT_BINARY_DIR}" "$<$<BOOL:${VMA_RS_TARGET}>:--target=${VMA_RS_TARGET}>"
        WORKING_DIRECTORY "${CMAKE_CURRENT_SOURCE_DIR}" BYPRODUCTS "${library}" VERBATIM COMMAND_EXPAND_LISTS)
    add_dependencies(vma_rs_library vma_rs_cargo)
endif()
target_include_directories(vma_rs_library INTERFACE "${CMAKE_CURRENT_SOURCE_DIR}")
# After the library come those that Rust's standard library needs.
target_link_libraries(vma_rs_library INTERFACE "${library}" ${CMAKE_THREAD_LIBS_INIT} ${CMAKE_DL_LIBS}
    "$<IF:$<PLATFORM_ID:Windows>,ntdll;userenv;ws2_32;dbghelp,m>")

# The file that this replaces was C++, and the program's options and precompiled header may need that.
set(source "${CMAKE_CURRENT_SOURCE_DIR}/vma_rs.c")
if(CMAKE_CXX_COMPILER_LOADED)
    set(source "${CMAKE_CURRENT_BINARY_DIR}/vma_rs.cpp")
    file(CONFIGURE OUTPUT "${source}" CONTENT "#include \"vma_rs.c\"\n")
endif()
add_library(vma_rs INTERFACE)
target_sources(vma_rs INTERFACE "${source}")
target_link_libraries(vma_rs INTERFACE vma_rs_library)

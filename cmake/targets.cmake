# What all of flyball's targets have in common.

function(flyball_configure target)
  target_compile_features(${target} PUBLIC cxx_std_20)
  set_target_properties(${target} PROPERTIES CXX_EXTENSIONS OFF)
  target_compile_options(${target} PRIVATE
    -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wsign-conversion -Wnon-virtual-dtor
    # GCC 12 sees overlapping copies in "text" + std::string (GCC bug 105329).
    $<$<CXX_COMPILER_ID:GNU>:-Wno-restrict>
    $<$<BOOL:${FLYBALL_WARNINGS_AS_ERRORS}>:-Werror>)
endfunction()

# An installed library, known to users as flyball::<component>.
function(flyball_component target component)
  add_library(${target} ${ARGN})
  add_library(flyball::${component} ALIAS ${target})
  flyball_configure(${target})
  set_target_properties(${target} PROPERTIES
    EXPORT_NAME ${component}
    POSITION_INDEPENDENT_CODE ON
    VERSION ${PROJECT_VERSION}
    SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR}
    INSTALL_RPATH "$ORIGIN")
  # Calls within the library need not go through its symbol table.
  target_compile_options(${target} PRIVATE -fno-semantic-interposition)
  target_include_directories(${target}
    PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>
           $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>
    PRIVATE ${PROJECT_SOURCE_DIR}/runtime)
  set_property(GLOBAL APPEND PROPERTY flyball_components ${target})
endfunction()

# flyball_program(<target> <sources>... LINK <libraries>...)
function(flyball_program target)
  cmake_parse_arguments(PARSE_ARGV 1 program "" "" LINK)
  add_executable(${target} ${program_UNPARSED_ARGUMENTS})
  flyball_configure(${target})
  target_link_libraries(${target} PRIVATE ${program_LINK})
endfunction()

find_package(Boost 1.74 CONFIG REQUIRED)
find_package(CLI11 REQUIRED)
find_package(fmt REQUIRED)
find_package(nlohmann_json REQUIRED)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
flyball_program(flyball_command ${sources}
  LINK flyball::models flyball::redis flyball_charts flyball_workloads
       Boost::headers CLI11::CLI11 fmt::fmt nlohmann_json::nlohmann_json)
target_include_directories(flyball_command PRIVATE . ${PROJECT_SOURCE_DIR}/runtime)
target_compile_definitions(flyball_command PRIVATE FLYBALL_VERSION="${PROJECT_VERSION}")
if(FLYBALL_BUILD_KAFKA)
  target_link_libraries(flyball_command PRIVATE flyball::kafka)
  target_compile_definitions(flyball_command PRIVATE FLYBALL_WITH_KAFKA)
endif()
set_target_properties(flyball_command PROPERTIES
  OUTPUT_NAME flyball
  INSTALL_RPATH "$ORIGIN/../${CMAKE_INSTALL_LIBDIR}")

if(NOT CMAKE_CROSSCOMPILING)
  add_custom_command(OUTPUT flyball.1 flyball.bash
    COMMAND flyball_command --man-page > flyball.1
    COMMAND flyball_command --bash-completion > flyball.bash
    DEPENDS flyball_command)
  add_custom_target(flyball_shell_help ALL DEPENDS flyball.1 flyball.bash)
endif()

# The installed package: libraries, headers, CMake and pkg-config files, and a Debian package.
include(CMakePackageConfigHelpers)
set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/flyball)

get_property(components GLOBAL PROPERTY flyball_components)
foreach(target IN LISTS components)
  install(TARGETS ${target} EXPORT ${target}-targets)
  install(EXPORT ${target}-targets NAMESPACE flyball:: DESTINATION ${package_dir})
endforeach()
install(DIRECTORY include/flyball TYPE INCLUDE)
install(FILES CONTRIBUTING.md LICENSE README.md TYPE DOC)
install(DIRECTORY docs TYPE DOC)
if(FLYBALL_BUILD_CLI)
  install(TARGETS flyball_command)
endif()
if(TARGET flyball_shell_help)
  install(FILES ${PROJECT_BINARY_DIR}/cli/flyball.1 DESTINATION ${CMAKE_INSTALL_MANDIR}/man1)
  install(FILES ${PROJECT_BINARY_DIR}/cli/flyball.bash RENAME flyball
    DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)
endif()

configure_package_config_file(cmake/flyball-config.cmake.in flyball-config.cmake
  INSTALL_DESTINATION ${package_dir})
write_basic_package_version_file(flyball-config-version.cmake COMPATIBILITY AnyNewerVersion)
install(FILES
  ${PROJECT_BINARY_DIR}/flyball-config.cmake
  ${PROJECT_BINARY_DIR}/flyball-config-version.cmake
  cmake/find_library.cmake
  DESTINATION ${package_dir})

file(RELATIVE_PATH prefix_from_pkgconfig /${CMAKE_INSTALL_LIBDIR}/pkgconfig /)
if(BUILD_SHARED_LIBS)
  set(requires_keyword Requires.private)
else()
  set(requires_keyword Requires)
endif()
configure_file(cmake/flyball.pc.in flyball.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/flyball.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)

if(PROJECT_IS_TOP_LEVEL)
  set(CPACK_GENERATOR DEB)
  set(CPACK_PACKAGE_CONTACT "The flyball authors")
  set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
  set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
  set(CPACK_DEBIAN_PACKAGE_DEPENDS libhwloc-dev)
  set(CPACK_DEBIAN_PACKAGE_RECOMMENDS "libtbb-dev, libhiredis-dev, librdkafka-dev, libboost-dev")
  include(CPack)
endif()

# Defines flyball::hwloc. Also installed, as a static flyball leaves linking hwloc to its user.
find_path(FLYBALL_HWLOC_INCLUDE_DIR hwloc.h)
find_library(FLYBALL_HWLOC_LIBRARY hwloc)
if(FLYBALL_HWLOC_INCLUDE_DIR AND FLYBALL_HWLOC_LIBRARY AND NOT TARGET flyball::hwloc)
  add_library(flyball::hwloc UNKNOWN IMPORTED GLOBAL)
  set_target_properties(flyball::hwloc PROPERTIES
    IMPORTED_LOCATION "${FLYBALL_HWLOC_LIBRARY}"
    INTERFACE_INCLUDE_DIRECTORIES "${FLYBALL_HWLOC_INCLUDE_DIR}")
endif()

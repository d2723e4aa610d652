# Defines flyball::<name> for a C library, if it is there. Also installed, as a static flyball leaves
# linking those to its user.
function(flyball_find_library name header)
  find_path(FLYBALL_${name}_INCLUDE_DIR ${header})
  find_library(FLYBALL_${name}_LIBRARY ${name})
  if(FLYBALL_${name}_INCLUDE_DIR AND FLYBALL_${name}_LIBRARY AND NOT TARGET flyball::${name})
    add_library(flyball::${name} UNKNOWN IMPORTED GLOBAL)
    set_target_properties(flyball::${name} PROPERTIES
      IMPORTED_LOCATION "${FLYBALL_${name}_LIBRARY}"
      INTERFACE_INCLUDE_DIRECTORIES "${FLYBALL_${name}_INCLUDE_DIR}")
  endif()
endfunction()

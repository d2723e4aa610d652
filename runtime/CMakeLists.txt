find_package(Threads REQUIRED)
find_package(Boost 1.74 CONFIG REQUIRED)
flyball_find_library(hwloc hwloc.h)
if(NOT TARGET flyball::hwloc)
  message(FATAL_ERROR "flyball needs hwloc (on Debian: libhwloc-dev)")
endif()

file(GLOB_RECURSE sources CONFIGURE_DEPENDS
  control/*.cpp destinations/*.cpp limiter/*.cpp resilience/*.cpp scheduler/*.cpp stream/*.cpp
  support/*.cpp)
flyball_component(flyball flyball ${sources})
target_link_libraries(flyball
  PUBLIC Threads::Threads
  PRIVATE flyball::hwloc $<BUILD_INTERFACE:Boost::headers>)

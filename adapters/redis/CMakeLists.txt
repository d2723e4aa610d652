flyball_find_library(hiredis hiredis/hiredis.h)
if(NOT TARGET flyball::hiredis)
  message(FATAL_ERROR "flyball::redis and the command need hiredis (on Debian: libhiredis-dev)")
endif()

flyball_component(flyball_redis redis
  connection.cpp consumer.cpp group_link.cpp holdings.cpp producer.cpp reclaimer.cpp url.cpp)
target_link_libraries(flyball_redis PUBLIC flyball::flyball PRIVATE flyball::hiredis)

if(NOT TARGET flyball::rdkafka)
  message(FATAL_ERROR "flyball::kafka needs librdkafka (on Debian: librdkafka-dev)")
endif()

flyball_component(flyball_kafka kafka
  assignment.cpp client.cpp committer.cpp consumer.cpp group_end.cpp membership.cpp offset_ledger.cpp
  outbox.cpp progress.cpp)
target_link_libraries(flyball_kafka PUBLIC flyball::flyball PRIVATE flyball::rdkafka)

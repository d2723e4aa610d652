find_package(GTest REQUIRED)
find_package(Python3 REQUIRED COMPONENTS Interpreter)
include(GoogleTest)

# For unity sources, which are generated there.
configure_file(.clang-tidy .clang-tidy COPYONLY)

# Every public header must compile alone.
file(GLOB_RECURSE headers CONFIGURE_DEPENDS RELATIVE ${PROJECT_SOURCE_DIR}/include
  ${PROJECT_SOURCE_DIR}/include/*.hpp)
add_library(header_check OBJECT)
flyball_configure(header_check)
target_link_libraries(header_check PRIVATE flyball::asio)
# The linter reads them in one unit.
if(CMAKE_UNITY_BUILD_BATCH_SIZE LESS 100)
  set_target_properties(header_check PROPERTIES UNITY_BUILD OFF)
endif()
foreach(header IN LISTS headers)
  file(CONFIGURE OUTPUT ${header}.cpp CONTENT "#include <${header}>\n")
  target_sources(header_check PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/${header}.cpp)
endforeach()

add_library(test_main STATIC main.cpp)
flyball_configure(test_main)
target_link_libraries(test_main PUBLIC flyball::flyball GTest::gtest)
target_include_directories(test_main PUBLIC
  ${CMAKE_CURRENT_SOURCE_DIR} ${PROJECT_SOURCE_DIR}/runtime ${PROJECT_SOURCE_DIR}/workloads)
target_compile_definitions(test_main PUBLIC
  FLYBALL_FIXTURES="${CMAKE_CURRENT_SOURCE_DIR}/fixtures"
  FLYBALL_REFERENCE_DATA="${PROJECT_SOURCE_DIR}/../shared/data")

# Labels: "threads" run under ThreadSanitizer too, and "long" only without sanitizers.
function(flyball_tests name label)
  cmake_parse_arguments(PARSE_ARGV 2 tests "" "" "FILES;LINK")
  file(GLOB sources CONFIGURE_DEPENDS ${tests_FILES})
  flyball_program(${name} ${sources} LINK test_main ${tests_LINK})
  # The tests' own speed does not matter, and their build time does.
  target_compile_options(${name} PRIVATE -O0 -Wno-conversion -Wno-sign-conversion)
  gtest_discover_tests(${name} DISCOVERY_MODE PRE_TEST DISCOVERY_TIMEOUT 60
    PROPERTIES LABELS ${label} TIMEOUT 330)
endfunction()

flyball_tests(policy_tests policies
  FILES control/*_test.cpp destinations/*_test.cpp
    queueing_models/*_test.cpp resilience/*_test.cpp stream/policies/*_test.cpp support/*_test.cpp
    cli/*_test.cpp ../cli/xargs/job_room.cpp
  LINK flyball::models)
target_include_directories(policy_tests PRIVATE ${PROJECT_SOURCE_DIR}/cli)
flyball_tests(field_tests long FILES control/field/*_test.cpp resilience/field/*_test.cpp
  LINK flyball::models)
flyball_tests(scheduler_tests threads
  FILES scheduler/*_test.cpp limiter/*_test.cpp stream/*_test.cpp resilience/live/*_test.cpp)
flyball_tests(allocation_tests long FILES scheduler/allocation/*_test.cpp)
flyball_tests(stress_tests threads FILES stress/*_test.cpp)

# Without other exported symbols, so that dlclose() can really unload it.
add_library(test_plugin MODULE scheduler/plugin/plugin.cpp)
flyball_configure(test_plugin)
target_link_libraries(test_plugin PRIVATE flyball::flyball)
target_link_options(test_plugin PRIVATE
  LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/scheduler/plugin/exports.map)
flyball_tests(plugin_tests long FILES scheduler/plugin/*_test.cpp LINK ${CMAKE_DL_LIBS})
target_compile_definitions(plugin_tests PRIVATE FLYBALL_PLUGIN="$<TARGET_FILE:test_plugin>")
add_dependencies(plugin_tests test_plugin)

flyball_tests(asio_tests threads FILES adapters/asio_test.cpp LINK flyball::asio)
# Under ThreadSanitizer, GCC warns of the fences in Asio.
target_compile_options(asio_tests PRIVATE $<$<CXX_COMPILER_ID:GNU>:-Wno-tsan>)
flyball_tests(tbb_tests oneTBB FILES adapters/tbb_test.cpp LINK flyball::tbb)
flyball_tests(redis_tests threads FILES adapters/redis*_test.cpp LINK flyball::redis)
target_include_directories(redis_tests PRIVATE ${PROJECT_SOURCE_DIR}/adapters/redis)

# librdkafka starts its threads in a way that ThreadSanitizer does not see.
if(FLYBALL_BUILD_KAFKA)
  flyball_tests(kafka_tests kafka FILES adapters/kafka/*_test.cpp LINK flyball::kafka flyball::rdkafka)
  target_include_directories(kafka_tests PRIVATE ${PROJECT_SOURCE_DIR}/adapters/kafka)
  flyball_program(kafka_worker adapters/kafka/worker.cpp LINK flyball::kafka)
  target_include_directories(kafka_worker PRIVATE . ${PROJECT_SOURCE_DIR}/runtime)
  target_compile_definitions(kafka_tests PRIVATE FLYBALL_KAFKA_WORKER="$<TARGET_FILE:kafka_worker>")
  add_dependencies(kafka_tests kafka_worker)
  if(FLYBALL_BUILD_CLI)
    target_compile_definitions(kafka_tests PRIVATE FLYBALL_COMMAND="$<TARGET_FILE:flyball_command>")
    add_dependencies(kafka_tests flyball_command)
  endif()
endif()

# These take long, so the cost has them started first.
function(flyball_script_test name label script)
  add_test(NAME ${name} COMMAND ${Python3_EXECUTABLE} -B ${CMAKE_CURRENT_SOURCE_DIR}/${script} ${ARGN})
  set_tests_properties(${name} PROPERTIES LABELS ${label} COST 100 TIMEOUT 900 SKIP_RETURN_CODE 77)
endfunction()

flyball_script_test(protocol_models long scheduler/check_models.py)
if(FLYBALL_BUILD_CLI)
  file(GLOB scripts CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} cli/*_test.py)
  foreach(script IN LISTS scripts)
    string(REGEX REPLACE "cli/(.*)_test.py" "command.\\1" name ${script})
    flyball_script_test(${name} command ${script} $<TARGET_FILE:flyball_command>)
  endforeach()
endif()
if(FLYBALL_BUILD_CLI AND FLYBALL_INSTALL)
  flyball_script_test(package long package/package_test.py ${PROJECT_SOURCE_DIR} ${PROJECT_BINARY_DIR})
endif()
if(FLYBALL_BUILD_EXAMPLES)
  flyball_script_test(demo long examples/demo_test.py $<TARGET_FILE:flyball_demo>)
  add_test(NAME example.batch COMMAND example_batch)
  add_test(NAME example.asio_limiter COMMAND example_asio_limiter)
  set_tests_properties(example.batch PROPERTIES PASS_REGULAR_EXPRESSION "8000 events done")
  set_tests_properties(example.asio_limiter PROPERTIES PASS_REGULAR_EXPRESSION "chose [0-9]+")
  set_tests_properties(example.batch example.asio_limiter PROPERTIES LABELS long TIMEOUT 120)
endif()
if(TARGET example_metrics_server)
  flyball_script_test(example.metrics long examples/metrics_test.py
    $<TARGET_FILE:example_metrics_server>)
endif()
if(TARGET example_enrichment)
  add_test(NAME example.enrichment COMMAND ${PROJECT_SOURCE_DIR}/examples/enrichment/with-servers
    $<TARGET_FILE:example_enrichment> --check)
  set_tests_properties(example.enrichment PROPERTIES
    PASS_REGULAR_EXPRESSION "500 of 500 events were enriched" LABELS long TIMEOUT 120)
endif()
if(TARGET example_fetch)
  add_test(NAME example.fetch COMMAND ${PROJECT_SOURCE_DIR}/examples/fetch/with-nginx
    $<TARGET_FILE:example_fetch> --check)
  set_tests_properties(example.fetch PROPERTIES
    PASS_REGULAR_EXPRESSION "and none failed" LABELS long TIMEOUT 120)
endif()

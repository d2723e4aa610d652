find_package(benchmark REQUIRED)
find_package(Boost 1.74 CONFIG REQUIRED)
find_package(fmt REQUIRED)
find_package(TBB REQUIRED)

flyball_program(bench_tasks handoffs.cpp measure.cpp recursion.cpp tasks.cpp
  LINK flyball::flyball benchmark::benchmark Boost::headers TBB::tbb)
target_include_directories(bench_tasks PRIVATE ${PROJECT_SOURCE_DIR}/runtime)

file(GLOB sources CONFIGURE_DEPENDS experiments/*.cpp)
flyball_program(bench_experiments ${sources}
  LINK flyball::models flyball_charts Boost::headers TBB::tbb)
target_include_directories(bench_experiments PRIVATE
  ${PROJECT_SOURCE_DIR}/runtime ${PROJECT_SOURCE_DIR}/workloads)
target_compile_definitions(bench_experiments PRIVATE
  FLYBALL_REFERENCE_DATA="${PROJECT_SOURCE_DIR}/../shared/data")

flyball_program(bench_hosts hosts.cpp LINK flyball::flyball Boost::headers fmt::fmt)

if(FLYBALL_BUILD_KAFKA)
  flyball_program(bench_kafka kafka.cpp LINK flyball::kafka flyball::rdkafka fmt::fmt)
endif()

find_package(PostgreSQL)
find_package(PkgConfig)
if(PkgConfig_FOUND)
  pkg_check_modules(httplib IMPORTED_TARGET cpp-httplib)
endif()
if(httplib_FOUND)
  flyball_program(bench_rate_client rate_client.cpp LINK flyball::flyball fmt::fmt PkgConfig::httplib)
endif()
if(PostgreSQL_FOUND AND httplib_FOUND)
  flyball_program(bench_server_client server_client.cpp
    LINK flyball::flyball fmt::fmt PostgreSQL::PostgreSQL PkgConfig::httplib)
endif()

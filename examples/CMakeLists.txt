find_package(Boost 1.74 CONFIG REQUIRED)
find_package(fmt REQUIRED)

flyball_program(example_batch batch.cpp LINK flyball::flyball)
flyball_program(example_asio_limiter asio_limiter.cpp LINK flyball::asio)

flyball_program(flyball_demo demo/event_file.cpp demo/lookup.cpp demo/main.cpp
  LINK flyball::flyball Boost::headers fmt::fmt)
target_include_directories(flyball_demo PRIVATE ${PROJECT_SOURCE_DIR}/runtime)

find_package(PostgreSQL)
if(PostgreSQL_FOUND)
  flyball_program(example_enrichment enrichment/enrich.cpp enrichment/sweep.cpp
    LINK flyball::redis flyball_charts PostgreSQL::PostgreSQL)
endif()

find_package(PkgConfig)
if(PkgConfig_FOUND)
  pkg_check_modules(httplib IMPORTED_TARGET cpp-httplib)
endif()
if(httplib_FOUND)
  flyball_program(example_metrics_server metrics_server.cpp LINK flyball::flyball PkgConfig::httplib)
endif()

find_package(CURL)
if(CURL_FOUND)
  flyball_program(example_fetch fetch/http_loop.cpp fetch/main.cpp
    LINK flyball::flyball CURL::libcurl fmt::fmt)
endif()

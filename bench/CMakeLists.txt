find_package(benchmark REQUIRED)
find_package(Boost 1.74 CONFIG REQUIRED)
find_package(fmt REQUIRED)
find_package(TBB REQUIRED)

flyball_program(bench_tasks tasks.cpp
  LINK flyball::flyball benchmark::benchmark Boost::headers TBB::tbb)

file(GLOB sources CONFIGURE_DEPENDS experiments/*.cpp)
flyball_program(bench_experiments ${sources}
  LINK flyball::models flyball_charts Boost::headers TBB::tbb)
target_include_directories(bench_experiments PRIVATE ${PROJECT_SOURCE_DIR}/runtime)
target_compile_definitions(bench_experiments PRIVATE
  FLYBALL_REFERENCE_DATA="${PROJECT_SOURCE_DIR}/../shared/data")

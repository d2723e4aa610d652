find_package(benchmark REQUIRED)
find_package(Boost 1.74 CONFIG REQUIRED)
find_package(fmt REQUIRED)
find_package(TBB REQUIRED)

flyball_program(bench_tasks tasks.cpp
  LINK flyball::flyball benchmark::benchmark Boost::headers TBB::tbb)

flyball_program(bench_control
  control.cpp live_pool.cpp paper_figures.cpp random_benchmark.cpp random_systems.cpp sharing.cpp
  LINK flyball::models flyball_charts)

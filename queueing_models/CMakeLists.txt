find_package(TBB REQUIRED)

flyball_component(flyball_models models
  mva.cpp network.cpp policies.cpp settle.cpp simulator.cpp sweep.cpp)
target_link_libraries(flyball_models PUBLIC flyball::flyball PRIVATE TBB::tbb)

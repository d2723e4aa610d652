find_package(TBB REQUIRED)

flyball_component(flyball_tbb tbb post.cpp)
target_link_libraries(flyball_tbb PUBLIC flyball::flyball TBB::tbb)

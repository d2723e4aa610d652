find_package(fmt REQUIRED)

add_library(flyball_charts STATIC chart.cpp)
flyball_configure(flyball_charts)
target_include_directories(flyball_charts PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(flyball_charts PUBLIC fmt::fmt)

find_package(fmt REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_library(flyball_workloads STATIC ${sources})
flyball_configure(flyball_workloads)
target_include_directories(flyball_workloads PUBLIC . PRIVATE ${PROJECT_SOURCE_DIR}/runtime)
target_link_libraries(flyball_workloads PUBLIC flyball::flyball PRIVATE fmt::fmt)

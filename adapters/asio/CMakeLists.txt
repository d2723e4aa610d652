find_package(Boost 1.74 CONFIG REQUIRED)

add_library(flyball_asio INTERFACE)
add_library(flyball::asio ALIAS flyball_asio)
set_target_properties(flyball_asio PROPERTIES EXPORT_NAME asio)
target_link_libraries(flyball_asio INTERFACE flyball::flyball Boost::headers)
set_property(GLOBAL APPEND PROPERTY flyball_components flyball_asio)

#include <flyball/redis.hpp>

#include <utility>

#include "connection.hpp"
#include "support/require.hpp"

namespace flyball::redis {

class producer::impl {
 public:
  std::string stream;
  detail::redis_connection link;
};

producer::producer(producer_options options) {
  detail::require(!options.stream.empty(), "a Redis producer needs the name of a stream");
  impl_ = std::make_unique<impl>(
      options.stream,
      detail::redis_connection(options.url,
                               {.reconnect_for = options.reconnect_for,
                                .warn = detail::or_standard_error(std::move(options.on_warning))}));
}

producer::producer(producer&&) noexcept = default;
producer& producer::operator=(producer&&) noexcept = default;
producer::~producer() = default;

void producer::add(const field_list& fields) { add_all({&fields, 1}); }

void producer::add_all(std::span<const field_list> entries) {
  std::vector<detail::redis_command> commands;
  for (const field_list& fields : entries) commands.push_back(detail::xadd(impl_->stream, fields));
  impl_->link.send_all(commands);
}

}  // namespace flyball::redis

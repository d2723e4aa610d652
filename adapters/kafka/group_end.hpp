// Whether a group has done all that its topics hold.
#pragma once

#include <span>
#include <string>

#include "client.hpp"

namespace flyball::detail {

// Whether the commit of each partition but those in `done`, which is sorted, is at its end. False
// if the brokers do not say in time.
[[nodiscard]] bool others_are_done(const kafka_client& client, std::span<const std::string> topics,
                                   std::span<const partition_id> done);

}  // namespace flyball::detail

// What a resource_pool does whatever the type of its resources.
#pragma once

#include <cstddef>
#include <functional>
#include <memory>

#include <flyball/detail/pinned.hpp>
#include <flyball/idle_timeout.hpp>
#include <flyball/stats.hpp>
#include <flyball/time.hpp>

namespace flyball {

class pool;

namespace detail {

class resource_store : detail::pinned {
 public:
  using resource = std::shared_ptr<void>;

  struct settings {
    std::function<resource()> open;
    std::function<bool(void*)> is_usable;
    std::size_t max_size;
    std::size_t min_size;
    idle_options idle;
  };

  resource_store() = default;
  virtual ~resource_store() = default;

  [[nodiscard]] static std::shared_ptr<resource_store> make(pool& workers, settings given);

  // Null if time runs out.
  [[nodiscard]] virtual resource take(seconds timeout) = 0;
  virtual void give_back(resource used, bool broken) noexcept = 0;
  virtual void close() noexcept = 0;
  [[nodiscard]] virtual resource_stats stats() const = 0;
};

}  // namespace detail
}  // namespace flyball

// Things that are costly to open, such as connections: lent out, reused, and closed once they have
// been idle for a time that adapts to how soon they are wanted again.
//
//   flyball::resource_pool<connection> links(pool, {.open = [] { return connection(address); }});
//   pool.post([&] { links.acquire()->send(event); });
//
// A resource is closed by destroying it. All calls on the resource_pool are thread-safe, and
// waiters are served in order. Leases may outlive it, and it may outlive the thread pool, though
// nothing expires after that has shut down.
#pragma once

#include <cstddef>
#include <exception>
#include <functional>
#include <memory>
#include <optional>
#include <utility>

#include <flyball/detail/resource_store.hpp>
#include <flyball/idle_timeout.hpp>
#include <flyball/time.hpp>

namespace flyball {

// The functions run on the acquiring thread, several at once, and their exceptions reach it.
template <class Resource>
struct resource_pool_options {
  std::function<Resource()> open;
  // Asked before an idle resource is lent again. If it says no or throws, that one is closed.
  std::function<bool(Resource&)> is_usable{};
  // Open at once, at most.
  std::size_t max_size = 1024;
  // So many are not closed for being idle. None is opened before it is wanted.
  std::size_t min_size = 0;
  idle_options idle{};
};

template <class Resource>
class resource_pool {
 public:
  // Sole use of one resource. Empty once moved from, released or discarded.
  class lease {
   public:
    lease(lease&& other) noexcept
        : store_(std::move(other.store_)), held_(std::move(other.held_)) {}
    lease& operator=(lease&& other) noexcept {
      lease old(std::move(other));
      std::swap(store_, old.store_);
      std::swap(held_, old.held_);
      return *this;
    }
    lease(const lease&) = delete;
    lease& operator=(const lease&) = delete;
    // Releases, or discards if an exception is leaving the scope: the resource may be half-way
    // through something.
    ~lease() { end(std::uncaught_exceptions() > exceptions_); }

    [[nodiscard]] Resource& operator*() const { return *operator->(); }
    [[nodiscard]] Resource* operator->() const { return static_cast<Resource*>(held_.get()); }
    explicit operator bool() const { return held_ != nullptr; }

    // Gives the resource back for reuse.
    void release() noexcept { end(false); }
    // Closes it, as it is broken.
    void discard() noexcept { end(true); }

   private:
    friend class resource_pool;
    lease(std::shared_ptr<detail::resource_store> store, std::shared_ptr<void> held)
        : store_(std::move(store)), held_(std::move(held)) {}

    void end(bool broken) noexcept {
      if (held_) std::exchange(store_, nullptr)->give_back(std::move(held_), broken);
    }

    std::shared_ptr<detail::resource_store> store_;
    std::shared_ptr<void> held_;
    int exceptions_ = std::uncaught_exceptions();
  };

  // Idle resources are closed in the background of `workers`. Throws std::invalid_argument naming a
  // bad option.
  resource_pool(pool& workers, resource_pool_options<Resource> options)
      : store_(detail::resource_store::make(workers, erased(std::move(options)))) {}
  resource_pool(const resource_pool&) = delete;
  resource_pool(resource_pool&&) = delete;
  resource_pool& operator=(const resource_pool&) = delete;
  resource_pool& operator=(resource_pool&&) = delete;
  // Closes the idle resources. Those on lease are closed when they come back.
  ~resource_pool() { store_->close(); }

  // The resource that was used last, or else a new one. Blocks while `max_size` are on lease; a
  // task that is cancelled meanwhile gets task_cancelled.
  [[nodiscard]] lease acquire() { return lease(store_, store_->take(seconds::max())); }
  // Empty if none comes free in time. Opening one is not limited by `timeout`.
  [[nodiscard]] std::optional<lease> try_acquire_for(seconds timeout) {
    auto held = store_->take(timeout);
    if (!held) return std::nullopt;
    return lease(store_, std::move(held));
  }
  [[nodiscard]] std::optional<lease> try_acquire() { return try_acquire_for(seconds(0)); }

  [[nodiscard]] resource_stats stats() const { return store_->stats(); }

 private:
  static detail::resource_store::settings erased(resource_pool_options<Resource> options) {
    detail::resource_store::settings given{
        {}, {}, options.max_size, options.min_size, options.idle};
    if (options.open) {
      // Not make_shared, which would need a resource that can be moved.
      given.open = [open = std::move(options.open)] {
        return std::shared_ptr<Resource>(new Resource(open()));  // NOLINT(modernize-make-shared)
      };
    }
    if (options.is_usable) {
      given.is_usable = [is_usable = std::move(options.is_usable)](void* held) {
        return is_usable(*static_cast<Resource*>(held));
      };
    }
    return given;
  }

  std::shared_ptr<detail::resource_store> store_;
};

}  // namespace flyball

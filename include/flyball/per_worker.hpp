// One of something for each thread that asks, such as a database connection.
//
//   flyball::per_worker<connection> database([] { return connection("dbname=events"); });
//   pool.post([&] { database->query("..."); });
//
// It is made on a thread's first use, and destroyed on that thread when the worker retires. The
// destructor of per_worker destroys those still open; no task may be using one then.
#pragma once

#include <chrono>
#include <concepts>
#include <functional>
#include <memory>
#include <utility>

namespace flyball {

namespace detail {

// The running task has spent the time since `began` on something that later ones need not repeat.
void discount_setup(std::chrono::steady_clock::time_point began) noexcept;

class thread_values {
 public:
  thread_values();
  thread_values(const thread_values&) = delete;
  thread_values(thread_values&&) = delete;
  thread_values& operator=(const thread_values&) = delete;
  thread_values& operator=(thread_values&&) = delete;
  ~thread_values();

  // The calling thread's, which starts empty.
  [[nodiscard]] std::shared_ptr<void>& own();

  struct place;
  struct registry;

 private:
  std::unique_ptr<registry> registry_;
};

}  // namespace detail

template <class T>
class per_worker {
 public:
  per_worker()
    requires std::default_initializable<T>
      : make_([] { return T(); }) {}
  // `make` is called from several threads at once. If it throws, so does the use, and the next use
  // calls it again.
  explicit per_worker(std::function<T()> make) : make_(std::move(make)) {}

  [[nodiscard]] T& get() {
    std::shared_ptr<void>& own = values_.own();
    if (!own) {
      const auto began = std::chrono::steady_clock::now();
      // NOLINTNEXTLINE(modernize-make-shared): T need not be movable
      own = std::shared_ptr<T>(new T(make_()));
      detail::discount_setup(began);
    }
    return *static_cast<T*>(own.get());
  }
  [[nodiscard]] T& operator*() { return get(); }
  [[nodiscard]] T* operator->() { return &get(); }

  // Destroys the calling thread's, for when it is broken. The next use makes a new one.
  void discard() { values_.own().reset(); }

 private:
  std::function<T()> make_;
  detail::thread_values values_;
};

}  // namespace flyball

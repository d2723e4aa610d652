// How the handler of stream::map_batches() fails some events of its batch and not the others.
//
//   .map_batches(pool, {}, [&](std::span<row> rows, flyball::batch_failures& failures) {
//     for (const rejection& one : database.insert(rows)) failures.add(one.index, one.error);
//   })
#pragma once

#include <cstddef>
#include <exception>
#include <span>
#include <stdexcept>
#include <string>

#include <flyball/detail/stream_core.hpp>
#include <flyball/errors.hpp>

namespace flyball {

// Valid until the handler returns. If it throws, the whole batch has failed.
class batch_failures {
 public:
  explicit batch_failures(std::span<const detail::work_item> items) : items_(items) {}

  // The event at `index` of the batch has failed, by default with task_failed. What the handler
  // returns in its place is dropped. Throws std::out_of_range.
  void add(std::size_t index, const std::exception_ptr& error = nullptr) {
    if (index >= items_.size()) {
      throw std::out_of_range("flyball: a batch of " + std::to_string(items_.size()) +
                              " events has none at index " + std::to_string(index));
    }
    *items_[index].error = error ? error : std::make_exception_ptr(task_failed());
  }

 private:
  std::span<const detail::work_item> items_;
};

}  // namespace flyball

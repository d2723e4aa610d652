// Line and point charts as self-contained SVG, for the docs and the command's reports.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace flyball::charts {

struct point {
  double x = 0;
  double y = 0;
};

enum class mark : std::uint8_t { line, dashed, dots, line_and_dots };

struct series {
  std::string name;
  std::vector<point> points;
  mark style = mark::line;
};

// A tinted range of x behind the series.
struct band {
  double from = 0;
  double to = 0;
  std::string_view colour;
};

struct axis {
  std::string title;
  bool logarithmic = false;
  // By default, the data's range, from zero on a linear axis.
  std::optional<double> low{};
  std::optional<double> high{};
};

struct chart {
  std::string title;
  axis x;
  axis y;
  std::vector<series> lines{};
  std::vector<band> bands{};
  int width = 720;
  int height = 340;
};

// Points that are not finite, or not positive on a logarithmic axis, are left out.
[[nodiscard]] std::string to_svg(const chart& picture);

// For text and quoted attributes in HTML and SVG.
[[nodiscard]] std::string escape(std::string_view text);

}  // namespace flyball::charts

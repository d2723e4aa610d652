#include "chart.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>

#include <fmt/core.h>

namespace flyball::charts {
namespace {

// Okabe and Ito's colours, which colour-blind readers can tell apart.
constexpr auto colours = std::to_array<std::string_view>(
    {"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"});

constexpr double left = 64;
constexpr double right = 20;
constexpr double top = 54;
constexpr double bottom = 44;

bool fits(const axis& along, double value) {
  return std::isfinite(value) && (!along.logarithmic || value > 0);
}

class scale {
 public:
  scale(const chart& picture, const axis& along, double point::* field, double from, double to)
      : logarithmic_(along.logarithmic), from_(from), to_(to) {
    double low = logarithmic_ ? std::numeric_limits<double>::max() : 0;
    double high = 0;
    for (const series& line : picture.lines) {
      for (const point& at : line.points) {
        if (!fits(along, at.*field)) continue;
        low = std::min(low, at.*field);
        high = std::max(high, at.*field);
      }
    }
    low_ = along.low.value_or(low > high ? 1 : low);
    high_ = along.high.value_or(high);
    if (high_ <= low_) high_ = logarithmic_ ? 10 * low_ : low_ + 1;
    if (!logarithmic_ && !along.high) high_ = std::ceil(high_ / step()) * step();
  }

  [[nodiscard]] double operator()(double value) const {
    const double share = logarithmic_ ? std::log(value / low_) / std::log(high_ / low_)
                                      : (value - low_) / (high_ - low_);
    return std::lerp(from_, to_, std::clamp(share, 0.0, 1.0));
  }

  [[nodiscard]] std::vector<double> ticks() const {
    std::vector<double> values;
    const double decades = logarithmic_ ? std::log10(high_ / low_) : 0;
    const double base = decades > 2.5 ? std::pow(10, std::ceil(decades / 8)) : 2;
    const double first =
        std::ceil((logarithmic_ ? std::log(low_) / std::log(base) : low_ / step()) - 1e-9);
    for (int i = 0; i < 12; ++i) {
      const double value = logarithmic_ ? std::pow(base, first + i) : (first + i) * step();
      if (value <= high_ * (1 + 1e-9)) values.push_back(value + 0.0);
    }
    return values;
  }

 private:
  [[nodiscard]] double step() const {
    const double rough = (high_ - low_) / 6;
    const double unit = std::pow(10, std::floor(std::log10(rough)));
    for (const double factor : {1, 2, 5}) {
      if (factor * unit >= rough) return factor * unit;
    }
    return 10 * unit;
  }

  bool logarithmic_;
  double from_;
  double to_;
  double low_ = 0;
  double high_ = 1;
};

std::string text_at(double x, double y, std::string_view anchor, std::string_view text,
                    std::string_view extra = "") {
  return fmt::format(R"(<text x="{:.1f}" y="{:.1f}" text-anchor="{}"{}>{}</text>)"
                     "\n",
                     x, y, anchor, extra, escape(text));
}

std::string grid_line(double x1, double y1, double x2, double y2) {
  return fmt::format(R"(<path d="M{:.1f} {:.1f}L{:.1f} {:.1f}" stroke="#ddd"/>)"
                     "\n",
                     x1, y1, x2, y2);
}

std::string draw(const std::vector<point>& places, mark style, std::string_view colour) {
  std::string svg;
  if (style != mark::dots) {
    svg = fmt::format(R"(<polyline fill="none" stroke="{}" stroke-width="1.8"{} points=")", colour,
                      style == mark::dashed ? R"( stroke-dasharray="5 4")" : "");
    for (const point& at : places) svg += fmt::format("{:.1f},{:.1f} ", at.x, at.y);
    svg += "\"/>\n";
  }
  if (style == mark::dots || style == mark::line_and_dots) {
    for (const point& at : places) {
      svg +=
          fmt::format(R"(<circle cx="{:.1f}" cy="{:.1f}" r="3.5" fill="{}"/>)", at.x, at.y, colour);
    }
  }
  return svg;
}

}  // namespace

std::string escape(std::string_view text) {
  std::string safe;
  for (const char letter : text) {
    if (std::string_view("&<>\"'").find(letter) != std::string_view::npos) {
      safe += fmt::format("&#{};", int{letter});
    } else {
      safe += static_cast<unsigned char>(letter) < ' ' ? ' ' : letter;
    }
  }
  return safe;
}

std::string to_svg(const chart& picture) {
  const double floor = picture.height - bottom;
  const double edge = picture.width - right;
  const scale x(picture, picture.x, &point::x, left, edge);
  const scale y(picture, picture.y, &point::y, floor, top);

  std::string svg = fmt::format(
      R"(<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {0} {1}" width="{0}" height="{1}" )"
      R"(role="img" font-family="sans-serif" font-size="12" fill="#222"><title>{2}</title>)"
      R"(<rect width="{0}" height="{1}" fill="#fff"/>)"
      "\n",
      picture.width, picture.height, escape(picture.title));
  for (const band& tint : picture.bands) {
    svg += fmt::format(R"(<rect x="{:.1f}" y="{}" width="{:.1f}" height="{}" fill="{}"/>)",
                       x(tint.from), top, x(tint.to) - x(tint.from), floor - top, tint.colour);
  }
  for (const double tick : x.ticks()) {
    svg += grid_line(x(tick), top, x(tick), floor) +
           text_at(x(tick), floor + 16, "middle", fmt::format("{:g}", tick));
  }
  for (const double tick : y.ticks()) {
    svg += grid_line(left, y(tick), edge, y(tick)) +
           text_at(left - 6, y(tick) + 4, "end", fmt::format("{:g}", tick));
  }
  svg += text_at(left, 20, "start", picture.title, R"( font-size="14" font-weight="bold")");
  svg += text_at((left + edge) / 2, floor + 36, "middle", picture.x.title);
  svg += text_at(-(top + floor) / 2, 14, "middle", picture.y.title,
                 R"svg( transform="rotate(-90)")svg");

  double legend = left;
  for (std::size_t i = 0; i < picture.lines.size(); ++i) {
    const series& line = picture.lines[i];
    const std::string_view colour = colours.at(i % colours.size());
    std::vector<point> places;
    for (const point& at : line.points) {
      if (fits(picture.x, at.x) && fits(picture.y, at.y)) places.push_back({x(at.x), y(at.y)});
    }
    svg += draw(places, line.style, colour);
    if (line.name.empty()) continue;
    constexpr double letter_width = 6.6;
    svg += line.style == mark::dots
               ? draw({{legend + 8, 38}}, mark::dots, colour)
               : draw({{legend, 38}, {legend + 16, 38}},
                      line.style == mark::dashed ? mark::dashed : mark::line, colour);
    svg += text_at(legend + 21, 42, "start", line.name);
    legend += 36 + letter_width * static_cast<double>(line.name.size());
  }
  return svg + "</svg>\n";
}

}  // namespace flyball::charts

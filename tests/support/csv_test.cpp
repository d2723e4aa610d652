#include "support/csv.hpp"

#include "helpers.hpp"
#include "support/text.hpp"

namespace flyball::test {
namespace {

using detail::parse_csv;

std::string cleaned(const std::string& bytes) {
  const auto table = parse_csv(detail::decode_text(bytes));
  std::string text = detail::csv_line(table.header);
  for (const auto& row : table.rows) text += detail::csv_line(row.fields);
  return text;
}

TEST(Csv, ReadsFilesAsPeopleSaveThem) {
  const std::string clean = "time,client\n1,a\n2,b\n";
  std::string little = "\xFF\xFE";
  std::string big = "\xFE\xFF";
  for (const char letter : clean) {
    little += {letter, '\0'};
    big += {'\0', letter};
  }
  for (const std::string& saved : std::vector<std::string>{
           clean, "\xEF\xBB\xBF" + clean, little, big, little.substr(2),
           "time,client\r\n1,a\r\n2,b", "time,client\r1,a\r2,b\r", "time;client\n1;a\n2;b\n",
           "time\tclient\n1\ta\n2\tb\n", "sep=;\ntime;client\n1;a\n2;b\n", "My export\n\n" + clean,
           "My export,\n" + clean + ",\n\n", " time , client \n \"1\" ,\"a\"\n\n2,b,\n"}) {
    EXPECT_EQ(cleaned(saved), clean) << saved;
  }
}

TEST(Csv, KeepsQuotedTextAsItIs) {
  const std::string text = "a,b\n\"x,\"\"y\"\"\nz\",\" padded \"\n";
  EXPECT_EQ(parse_csv(text).rows.at(0).fields.at(0), "x,\"y\"\nz");
  EXPECT_EQ(cleaned(text), text);
}

TEST(Csv, ADecimalCommaIsNoSeparatorBesideSemicolons) {
  EXPECT_EQ(parse_csv("a;b\n1,5;2\n2,5;3\n").rows.at(1).fields.at(0), "2,5");
}

TEST(Csv, FindsColumnsAndDoesWithoutAHeader) {
  EXPECT_EQ(parse_csv("Time,Client\n1,2\n").find("client"), 1);
  EXPECT_EQ(parse_csv("1,2\n3,4\n").rows.size(), 2);
}

TEST(Csv, NamesTheLineOfAFault) {
  EXPECT_TRUE(contains(error_of([] { cleaned("a,b\n1,2\n3\n4,5\n"); }), "line 3 has 1 field"));
  EXPECT_TRUE(contains(error_of([] { cleaned("a,b\n1,\"2\n3,4\n"); }), "line 2 opens a quote"));
}

}  // namespace
}  // namespace flyball::test

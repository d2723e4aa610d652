#include "support/csv.hpp"

#include "helpers.hpp"
#include "support/text.hpp"

namespace flyball::test {
namespace {

detail::csv_table parse_csv(std::string_view text) { return {text, "t.csv"}; }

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

std::vector<double> last_column(const std::string& text) {
  const auto table = parse_csv(text);
  std::vector<double> numbers;
  numbers.reserve(table.rows.size());
  for (const auto& row : table.rows) numbers.push_back(table.number(row, row.fields.size() - 1));
  return numbers;
}

TEST(Csv, ReadsNumbersUnderAnyTitleWithEitherMark) {
  for (const char* saved : {"1.5\n2\n3.25\n", "ms\n+1.5\n2\n325e-2", "Export\n\nms\n1.5\n2\n3.25\n",
                            "Export, May\nms\n1.5\n2\n3.25\n", "Export, May\n1.5\n2\n3.25\n",
                            "7;1,5\n8;2\n9;3,25\n", "Export\na;1,5\nb;2\nc;3,25\n",
                            "a\t1,5\nb\t2\nc\t3,25\n", "id,ms\n1,\"1,5\"\n2,2\n3,\"3,25\"\n"}) {
    EXPECT_EQ(last_column(saved), (std::vector{1.5, 2.0, 3.25})) << saved;
  }
  EXPECT_EQ(last_column("id,ms\n1,5\n2,6\n"), (std::vector{5.0, 6.0}));
  EXPECT_EQ(last_column("15,0\n26,1\n"), (std::vector{0.0, 1.0}));
  EXPECT_EQ(parse_csv("Export\n1,5\n2,6\n").rows.at(0).fields.size(), 2);
}

TEST(Csv, NamesTheFieldThatIsNoNumber) {
  const auto fault = [](const char* text) { return error_of([&] { last_column(text); }); };
  EXPECT_TRUE(contains(fault("id,ms\n1,2\n2,x\n"), "line 3, column ms: 'x' is not a number"));
  EXPECT_TRUE(contains(fault("1\nnan\n"), "line 2, column 1: 'nan'"));
  EXPECT_TRUE(contains(fault("ms\nn/a\n1\n2\n"), "line 2, column ms: 'n/a'"));
  EXPECT_TRUE(contains(fault("n/a\n1\n2\n"), "line 1, column 1: 'n/a'"));
  EXPECT_TRUE(contains(fault("a,#DIV/0!\nb,1\n"), "line 1, column 2"));
}

TEST(Csv, ReadsThousandsSeparatorsThatCanBeNothingElse) {
  for (const char* number :
       {"1,234,567.5", "1.234.567,5", "1 234 567,5", "1'234'567.5", "1\u00A0234\u00A0567,5"}) {
    EXPECT_EQ(last_column(std::string("a\t") + number + "\nb\t7\n"), (std::vector{1234567.5, 7.0}))
        << number;
  }
  for (const char* number :
       {"12,34.5", "1,2345.6", "0,123.4", "1,234 567.5", "1.2.3", "1,2,3", "10.100.100.100"}) {
    EXPECT_FALSE(detail::is_number(number)) << number;
  }
}

TEST(Csv, RefusesAMarkThatMayBeEither) {
  for (const char* text : {"a\t987\nb\t1,234\n", "a;9.5\nb;1,234\n", "a;9,5\nb;1.234\n",
                           "a;987\nb;1.234\n", "0,5;2.000\n0,7;1.234\n"}) {
    EXPECT_TRUE(contains(error_of([&] { last_column(text); }), "thousands separator")) << text;
  }
  EXPECT_EQ(last_column("a;9,5\nb;1,234\n").back(), 1.234);
  EXPECT_EQ(last_column("a;9.500\nb;1.234\n").back(), 1.234);
}

TEST(Csv, TakesNoShortRowForATitle) {
  for (const char* text : {"time,client\n1,234,a\n2,345,b\n", "987,a\n1,234,a\n2,345,b\n"}) {
    EXPECT_TRUE(contains(error_of([&] { cleaned(text); }), "line 1 has 2 field")) << text;
  }
  EXPECT_EQ(parse_csv("5,\n6,b\n").rows.size(), 2);
  EXPECT_EQ(parse_csv(",ms\n0,38\n1,40\n").find("ms"), 1);
}

TEST(Csv, ReadsFlags) {
  const auto table = parse_csv("a,b,c\nTRUE,0,2\n");
  EXPECT_TRUE(table.flag(table.rows.at(0), 0));
  EXPECT_FALSE(table.flag(table.rows.at(0), 1));
  EXPECT_TRUE(contains(error_of([&] { return table.flag(table.rows.at(0), 2); }), "column c"));
}

TEST(Csv, NamesTheLineOfAFault) {
  EXPECT_TRUE(contains(error_of([] { cleaned("a,b\n1,2\n3\n4,5\n"); }), "line 3 has 1 field"));
  EXPECT_TRUE(contains(error_of([] { cleaned("a,b\n1,\"2\n3,4\n"); }), "line 2 opens a quote"));
  EXPECT_TRUE(contains(error_of([] { cleaned("a,b\n1,\"x\n3,\"y\n"); }), "line 2 opens a quote"));
  EXPECT_TRUE(contains(error_of([] { cleaned(std::string(100'000, ',')); }), "100000 columns"));
}

}  // namespace
}  // namespace flyball::test

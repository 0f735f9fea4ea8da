//! Dates and times in their usual spellings.

use arrow::datatypes::{Date32Type, TimeUnit};
use chrono::NaiveDate;

use crate::DateOrder;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// A date with an optional time of day, in both ways that it can be read.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    day_first: Option<i32>,
    month_first: Option<i32>,
    /// It is spelled with dots, which only those who put the day first do.
    pub dotted: bool,
    /// It may well be a code, such as `1.2.10` or `2024.1.5`.
    pub doubtful: bool,
    /// Nanoseconds since midnight.
    pub time: Option<i64>,
    /// Seconds east of UTC.
    pub offset: Option<i64>,
}

impl Moment {
    /// Days since 1970, if it is a date when read in this order.
    pub fn days(&self, order: DateOrder) -> Option<i32> {
        match order {
            DateOrder::DayFirst => self.day_first,
            DateOrder::MonthFirst => self.month_first,
        }
    }

    /// Microseconds or nanoseconds since 1970, in UTC if it has an offset.
    pub fn timestamp(&self, order: DateOrder, unit: TimeUnit) -> Option<i64> {
        let seconds = i64::from(self.days(order)?) * 86_400 - self.offset.unwrap_or(0);
        let nanos = i128::from(seconds) * 1_000_000_000 + i128::from(self.time.unwrap_or(0));
        (if unit == TimeUnit::Nanosecond { nanos } else { nanos / 1000 }).try_into().ok()
    }
}

/// Reads `2024-01-31`, `2024/1/31`, `31.01.2024`, `1/31/2024`, `31-Jan-24` or `January 31, 2024`, and then
/// perhaps a time such as `T09:30:00.5+01:00` or `9:30 PM`.
pub fn scan(text: &[u8]) -> Option<Moment> {
    let mut text = Cursor(text);
    let mut moment = date(&mut text)?;
    if !text.0.is_empty() {
        text.eat(b",");
        text.eat(b"T ")?;
        moment.time = Some(time(&mut text)?);
        if !text.0.is_empty() {
            moment.offset = Some(offset(&mut text)?);
        }
    }
    (text.0.is_empty() && moment.day_first.or(moment.month_first).is_some()).then_some(moment)
}

fn days(year: u32, month: u32, day: u32) -> Option<i32> {
    NaiveDate::from_ymd_opt(year as i32, month, day).map(Date32Type::from_naive_date)
}

fn date(text: &mut Cursor) -> Option<Moment> {
    let plain = |days, doubtful| Moment { day_first: days, month_first: days, doubtful, ..Moment::default() };
    if let Some(month) = text.month() {
        text.eat(b" ")?;
        let day = text.number(1, 2)?;
        text.eat(b",");
        text.eat(b" ")?;
        return Some(plain(days(text.number(4, 4)?, month, day), false));
    }
    if let Some(year) = text.number(4, 4) {
        let separator = text.eat(b"-/.")?;
        let before = text.0.len();
        let month = text.number(1, 2)?;
        text.eat(&[separator])?;
        let day = text.number(1, 2)?;
        // Releases are numbered `2024.1.5` and `2024.01.05`, and parts `2024-1-5`.
        let is_padded = before - text.0.len() == "01-31".len();
        let like_code = text.0.is_empty() && (separator == b'.' || (separator == b'-' && !is_padded));
        return Some(plain(days(year, month, day), like_code || (is_remote(year) && year != 1)));
    }
    let first = text.number(1, 2)?;
    let separator = text.eat(b"-/. ")?;
    if let Some(month) = text.month() {
        text.eat(&[separator])?;
        return Some(plain(days(text.year()?.0, month, first), false));
    }
    let second = text.number(1, 2).filter(|_| separator != b' ')?;
    text.eat(&[separator])?;
    let (year, short) = text.year()?;
    Some(Moment {
        day_first: days(year, second, first),
        month_first: days(year, first, second),
        dotted: separator == b'.',
        doubtful: short || is_remote(year),
        ..Moment::default()
    })
}

/// Databases write the year 9999 or 2999 for "never".
fn is_remote(year: u32) -> bool {
    !(1500..2500).contains(&year) && year % 1000 != 999
}

fn time(text: &mut Cursor) -> Option<i64> {
    let mut hour = text.number(1, 2)?;
    text.eat(b":")?;
    let minute = text.number(2, 2)?;
    let (mut second, mut nanos) = (0, 0);
    if text.eat(b":").is_some() {
        second = text.number(2, 2)?;
        if text.eat(b".,").is_some() {
            let before = text.0.len();
            nanos = text.number(1, 9)? * 10u32.pow(9 - (before - text.0.len()) as u32);
        }
    }
    if let [half @ (b'A' | b'a' | b'P' | b'p'), b'M' | b'm', rest @ ..] = text.0.trim_ascii_start() {
        if !(1..=12).contains(&hour) {
            return None;
        }
        hour = hour % 12 + if half.eq_ignore_ascii_case(&b'p') { 12 } else { 0 };
        text.0 = rest;
    }
    let seconds = i64::from(hour * 3600 + minute * 60 + second);
    (hour < 24 && minute < 60 && second < 60).then_some(seconds * 1_000_000_000 + i64::from(nanos))
}

fn offset(text: &mut Cursor) -> Option<i64> {
    text.eat(b" ");
    if matches!(text.0, b"Z" | b"UTC") {
        text.0 = &[];
        return Some(0);
    }
    let sign = if text.eat(b"+-")? == b'-' { -1 } else { 1 };
    let (hours, minutes) = match text.number(4, 4) {
        Some(both) => (both / 100, both % 100),
        None => (text.number(2, 2)?, if text.eat(b":").is_some() { text.number(2, 2)? } else { 0 }),
    };
    (hours < 24 && minutes < 60).then_some(sign * i64::from(hours * 3600 + minutes * 60))
}

/// The unread rest of a text. A method that finds nothing consumes nothing.
struct Cursor<'a>(&'a [u8]);

impl Cursor<'_> {
    fn eat(&mut self, choices: &[u8]) -> Option<u8> {
        let (&first, rest) = self.0.split_first().filter(|(first, _)| choices.iter().any(|choice| choice == *first))?;
        self.0 = rest;
        Some(first)
    }

    fn number(&mut self, least: usize, most: usize) -> Option<u32> {
        let len = self.0.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let (digits, rest) = (least..=most).contains(&len).then(|| self.0.split_at(len))?;
        self.0 = rest;
        Some(digits.iter().fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0')))
    }

    /// A year, and whether it had two digits. Those stand for 1930 to 2029, as in Excel.
    fn year(&mut self) -> Option<(u32, bool)> {
        let full = self.number(4, 4).map(|year| (year, false));
        full.or_else(|| self.number(2, 2).map(|year| (year + if year < 30 { 2000 } else { 1900 }, true)))
    }

    /// An English month, whole or cut to at least three letters.
    fn month(&mut self) -> Option<u32> {
        let len = self.0.iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
        let (word, rest) = (len >= 3).then(|| self.0.split_at(len))?;
        let month = MONTHS
            .iter()
            .position(|name| name.as_bytes().get(..len).is_some_and(|start| start.eq_ignore_ascii_case(word)))?;
        self.0 = rest;
        Some(month as u32 + 1)
    }
}

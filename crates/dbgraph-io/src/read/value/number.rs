//! Numbers as people and programs spell them.

use crate::DecimalMark;

/// The digits that a Decimal128 holds.
pub const MOST_DIGITS: u32 = 38;

/// The integer that prints back as exactly this text, if there is one.
#[inline]
pub fn exact_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'1'..=b'9', ..] => (false, text),
        [b'-', b'1'..=b'9', ..] => (true, &text[1..]),
        [b'0'] => return Some(0),
        _ => return None,
    };
    let magnitude = match digits.len() {
        ..4 | 9..20 => digits.iter().try_fold(0u64, |sum, byte| {
            let digit = byte.wrapping_sub(b'0');
            (digit < 10).then(|| sum * 10 + u64::from(digit))
        })?,
        4..9 => four_to_eight_digits(digits)?,
        20.. => return None,
    };
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// Converts all digits at once, as lanes of one word: a loop would mispredict its end whenever the length changes.
#[inline]
fn four_to_eight_digits(digits: &[u8]) -> Option<u64> {
    const LANES: u64 = 0x0101_0101_0101_0101;
    let lanes = |four: &[u8; 4]| u64::from(u32::from_le_bytes(*four) ^ 0x3030_3030);
    // The two halves overlap, and agree where they do. Lanes below the first digit stay zero.
    let word = lanes(digits.first_chunk()?) << (8 * (8 - digits.len())) | lanes(digits.last_chunk()?) << 32;
    if (word | word.wrapping_add(0x76 * LANES)) & (0x80 * LANES) != 0 {
        return None;
    }
    let pairs = (word * 10 + (word >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some((fours & 0xffff) * 10_000 + (fours >> 32))
}

/// NaN or an infinity.
pub fn non_finite(text: &[u8]) -> Option<f64> {
    let word = text.strip_prefix(b"-").or_else(|| text.strip_prefix(b"+")).unwrap_or(text);
    let known = [&b"nan"[..], b"inf", b"infinity"].iter().any(|known| known.eq_ignore_ascii_case(word));
    if known { str::from_utf8(text).ok()?.parse().ok() } else { None }
}

/// A number, `mantissa × 10^exponent`, and how it was spelled.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Number {
    negative: bool,
    /// The first [`MOST_DIGITS`] significant digits, without trailing zeros.
    mantissa: u128,
    exponent: i32,
    /// The number of significant digits.
    pub digits: u32,
    /// The number of digits typed after the decimal mark, if there is one.
    pub decimals: Option<u32>,
    pub scientific: bool,
    /// It has thousands separators.
    pub grouped: bool,
    /// It has a leading zero or a plus, as codes and telephone numbers do.
    pub padded: bool,
    /// It is short, and has a decimal mark between digits and nothing else but perhaps a minus before them.
    pub plain: bool,
}

/// Reads a number with an optional sign, thousands separators, fraction and exponent.
#[inline]
pub fn scan(text: &[u8], mark: DecimalMark) -> Option<Number> {
    scan_plain(text, mark).or_else(|| scan_any(text, mark))
}

/// Reads what programs write for nearly every fraction, in one word and one pass.
#[inline(always)]
fn scan_plain(text: &[u8], mark: DecimalMark) -> Option<Number> {
    const MOST_BYTES: usize = 20;
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    if unsigned.len() > MOST_BYTES {
        return None;
    }
    let mark = if mark == DecimalMark::Point { b'.' } else { b',' };
    let push =
        |sum: u64, byte: &u8| byte.is_ascii_digit().then(|| sum.wrapping_mul(10).wrapping_add(u64::from(byte - b'0')));
    let (mut mantissa, mut whole) = (0, 0);
    while let Some(longer) = push(mantissa, unsigned.get(whole)?) {
        (mantissa, whole) = (longer, whole + 1);
    }
    let fraction = unsigned[whole..].strip_prefix(&[mark]).filter(|fraction| whole > 0 && !fraction.is_empty())?;
    for digits in fraction.chunks(8) {
        mantissa = match digits.len() {
            ..4 => digits.iter().try_fold(mantissa, push)?,
            len => mantissa * POWERS[len] as u64 + four_to_eight_digits(digits)?,
        };
    }
    let mut exponent = if mantissa == 0 { 0 } else { -(fraction.len() as i32) };
    while mantissa != 0 && mantissa.is_multiple_of(10) {
        (mantissa, exponent) = (mantissa / 10, exponent + 1);
    }
    Some(Number {
        negative: unsigned.len() < text.len(),
        mantissa: mantissa.into(),
        exponent,
        digits: mantissa.checked_ilog10().map_or(0, |log| log + 1),
        decimals: Some(fraction.len() as u32),
        padded: unsigned[0] == b'0' && whole > 1,
        plain: true,
        ..Number::default()
    })
}

fn scan_any(text: &[u8], mark: DecimalMark) -> Option<Number> {
    let mut number = Number::default();
    let mut rest;
    (number.negative, rest) = match text {
        // Some ERP systems put the minus last.
        [b'-', rest @ ..] | [0xe2, 0x88, 0x92, rest @ ..] | [rest @ .., b'-'] => (true, rest),
        [b'+', rest @ ..] => (false, rest),
        _ => (false, text),
    };
    let leading_zero = rest.starts_with(b"0");
    let mut zeros = 0;
    let whole = number.take_digits(&mut rest, &mut zeros);
    number.padded = text.starts_with(b"+") || (leading_zero && whole > 1);

    if let Some(separator) = separator(rest, mark) {
        let mut group = 0;
        while let Some(after) = rest.strip_prefix(separator) {
            rest = after;
            group = number.take_digits(&mut rest, &mut zeros);
            // India groups by two above the thousands.
            if group != 3 && (group != 2 || separator != b",") {
                return None;
            }
        }
        if group != 3 || leading_zero || !(1..=3).contains(&whole) {
            return None;
        }
        number.grouped = true;
    }
    if let Some(after) = rest.strip_prefix(if mark == DecimalMark::Point { b"." } else { b"," }) {
        rest = after;
        number.decimals = Some(number.take_digits(&mut rest, &mut zeros));
    }
    let decimals = number.decimals.unwrap_or(0);
    if whole + decimals == 0 {
        return None;
    }
    let power = match rest {
        [] => 0,
        [b'e' | b'E', power @ ..] => str::from_utf8(power).ok()?.parse::<i16>().ok()?,
        _ => return None,
    };
    number.scientific = !rest.is_empty();
    if number.digits > 0 {
        number.exponent =
            i32::from(power) + (zeros + number.digits.saturating_sub(MOST_DIGITS)) as i32 - decimals as i32;
    }
    Some(number)
}

/// The thousands separator that `text` starts with.
fn separator(text: &[u8], mark: DecimalMark) -> Option<&[u8]> {
    let len = match (text, mark) {
        ([b',', ..], DecimalMark::Point) | ([b'.', ..], DecimalMark::Comma) | ([b' ' | b'\'', ..], _) => 1,
        // A no-break space; a thin or a narrow one, or a curly apostrophe.
        ([0xc2, 0xa0, ..], _) => 2,
        ([0xe2, 0x80, 0x89 | 0xaf | 0x99, ..], _) => 3,
        _ => return None,
    };
    Some(&text[..len])
}

const POWERS: [u128; MOST_DIGITS as usize + 1] = {
    let mut powers = [1; MOST_DIGITS as usize + 1];
    let mut power = 1;
    while power < powers.len() {
        powers[power] = powers[power - 1] * 10;
        power += 1;
    }
    powers
};

impl Number {
    /// Consumes a run of digits and returns its length. Zeros wait in `zeros` until a later digit makes them count.
    #[inline]
    fn take_digits(&mut self, rest: &mut &[u8], zeros: &mut u32) -> u32 {
        let len = rest.iter().position(|byte| !byte.is_ascii_digit()).unwrap_or(rest.len());
        let (mut run, after) = rest.split_at(len);
        *rest = after;
        if self.digits == 0 {
            run = &run[run.iter().position(|&byte| byte != b'0').unwrap_or(len)..];
        }
        let counting = run.iter().rposition(|&byte| byte != b'0').map_or(0, |last| last + 1);
        if counting > 0 {
            self.append(0, std::mem::take(zeros));
            for part in run[..counting].chunks(19) {
                self.append(part.iter().fold(0, |sum, byte| sum * 10 + u64::from(byte - b'0')), part.len() as u32);
            }
        }
        *zeros += (run.len() - counting) as u32;
        len as u32
    }

    /// Appends `count` digits whose value is `value`.
    #[inline]
    fn append(&mut self, value: u64, count: u32) {
        let kept = count.min(MOST_DIGITS.saturating_sub(self.digits));
        let value = if kept == count { value } else { value / 10u64.saturating_pow(count - kept) };
        self.mantissa = self.mantissa * POWERS[kept as usize] + u128::from(value);
        self.digits += count;
    }

    /// The digits that the value needs after the decimal mark.
    pub fn scale(&self) -> u32 {
        self.exponent.min(0).unsigned_abs() + self.digits.saturating_sub(MOST_DIGITS)
    }

    /// The power of ten just above the value: 3 for 123.4, and -1 for 0.05.
    pub fn magnitude(&self) -> i32 {
        self.digits.min(MOST_DIGITS) as i32 + self.exponent
    }

    /// The value times `10^scale`, if that is a whole number of at most [`MOST_DIGITS`] digits.
    pub fn scaled(&self, scale: u8) -> Option<i128> {
        let shift = usize::try_from(self.exponent + i32::from(scale)).ok()?;
        if self.digits as usize + shift > MOST_DIGITS as usize {
            return None;
        }
        let value = (self.mantissa * POWERS[shift]) as i128;
        Some(if self.negative { -value } else { value })
    }

    pub fn integer(&self) -> Option<i64> {
        self.scaled(0)?.try_into().ok()
    }

    /// The nearest float.
    #[inline]
    pub fn float(&self) -> f64 {
        const EXACT_POWERS: [f64; 23] = [
            1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18,
            1e19, 1e20, 1e21, 1e22,
        ];
        // With both operands exact, one multiplication or division rounds correctly.
        let value = match EXACT_POWERS.get(self.exponent.unsigned_abs() as usize) {
            Some(power) if self.digits <= f64::DIGITS && self.exponent < 0 => self.mantissa as u64 as f64 / power,
            Some(power) if self.digits <= f64::DIGITS => self.mantissa as u64 as f64 * power,
            _ => format!("{}e{}", self.mantissa, self.exponent).parse().unwrap_or(f64::NAN),
        };
        if self.negative { -value } else { value }
    }

    /// The nearest float to the number that was scanned from `text`, which is quicker for long ones.
    #[inline]
    pub fn float_of(&self, text: &[u8]) -> f64 {
        if self.digits <= f64::DIGITS {
            return self.float();
        }
        let divided =
            Quotient::of(self).map(|quotient| if self.negative { -quotient.float() } else { quotient.float() });
        let parsed = || str::from_utf8(text).ok().filter(|_| !self.grouped)?.parse().ok();
        divided.or_else(parsed).unwrap_or_else(|| self.float())
    }

    /// Whether the nearest float prints as this same value, so that no other such number shares it.
    #[inline]
    pub fn survives_as_float(&self, text: &[u8]) -> bool {
        (self.digits <= f64::DIGITS && self.magnitude().abs() < 300)
            || Quotient::of(self).is_some_and(|quotient| quotient.is_shortest())
            || self.prints_back(text)
    }

    fn prints_back(&self, text: &[u8]) -> bool {
        scan(ryu::Buffer::new().format(self.float_of(text)).as_bytes(), DecimalMark::Point).is_some_and(|back| {
            (back.mantissa, back.exponent, back.digits) == (self.mantissa, self.exponent, self.digits)
        })
    }
}

/// The nearest float to a long fraction, by one exact division: `mantissa × 2^shift = significand × divisor + excess`.
struct Quotient {
    significand: u64,
    shift: u32,
    divisor: i128,
    excess: i128,
    last_digit: i128,
}

impl Quotient {
    /// `None` if the terms don't fit 128 bits, or the number lies halfway between two floats.
    #[inline]
    fn of(number: &Number) -> Option<Self> {
        let mantissa = u64::try_from(number.mantissa).ok().filter(|&mantissa| mantissa > 0)?;
        let divisor = POWERS[usize::try_from(-number.exponent).ok().filter(|&decimals| decimals <= 21)?];
        // The shift that gives the quotient exactly the bits of a significand.
        let (spare, divisor_spare) = (number.mantissa.leading_zeros(), divisor.leading_zeros());
        let carries = number.mantissa << spare >= divisor << divisor_spare;
        let shift = (f64::MANTISSA_DIGITS + spare).checked_sub(divisor_spare + u32::from(carries))?;
        let dividend = number.mantissa << shift;
        let significand = ((dividend + divisor / 2) / divisor) as u64;
        let (excess, divisor) = (dividend as i128 - (u128::from(significand) * divisor) as i128, divisor as i128);
        (2 * excess.abs() != divisor).then_some(Quotient {
            significand,
            shift,
            divisor,
            excess,
            last_digit: (mantissa % 10).into(),
        })
    }

    fn float(&self) -> f64 {
        let power_of_two = f64::from_bits(u64::from(1023 - self.shift) << 52);
        self.significand as f64 * power_of_two
    }

    /// Whether it is certain that no number of as many digits is nearer to the float, and none of fewer rounds to it.
    fn is_shortest(&self) -> bool {
        let unit = 1 << self.shift;
        let rounds_elsewhere = |steps: i128| 2 * (self.excess + steps * unit).abs() > self.divisor;
        2 * self.excess.abs() < unit && rounds_elsewhere(-self.last_digit) && rounds_elsewhere(10 - self.last_digit)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn agrees_with_the_standard_parsers_on_random_text() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..60_000 {
            let len = random.random_range(1..24);
            let text: String =
                (0..len).map(|_| *b"000112345678990123456789-.e:/".choose(&mut random).unwrap() as char).collect();
            let integer = text.parse::<i64>().ok().filter(|value| value.to_string() == text);
            assert_eq!(exact_integer(text.as_bytes()), integer, "{text}");
            if let (Some(number), false) = (scan(text.as_bytes(), DecimalMark::Point), text.ends_with('-')) {
                assert_eq!(Ok(number.float()), text.parse(), "{text}");
            }
        }
    }

    #[test]
    fn the_quick_ways_agree_with_the_general_ones() {
        let (mut random, mut quick) = (StdRng::seed_from_u64(2), 0);
        for round in 0..60_000 {
            let value = match round % 8 {
                0 => 2f64.powi(random.random_range(-20..56)),
                _ => (random.random::<f64>() - 0.5) * 10f64.powi(random.random_range(-5..18)),
            };
            let text =
                if round % 3 == 0 { format!("{value:?}") } else { format!("{value:.*}", random.random_range(1..22)) };
            let [number, general] = [scan, scan_any].map(|scan| scan(text.as_bytes(), DecimalMark::Point).unwrap());
            assert_eq!(Number { plain: false, ..number }, general, "{text}");
            assert_eq!(Ok(number.float_of(text.as_bytes())), text.parse(), "{text}");
            assert_eq!(number.survives_as_float(text.as_bytes()), number.prints_back(text.as_bytes()), "{text}");
            quick += usize::from(number.digits > 15 && Quotient::of(&number).is_some_and(|it| it.is_shortest()));
        }
        assert!(quick > 10_000, "{quick}");
    }

    #[test]
    fn integers_reach_both_ends_of_their_range() {
        for value in [i64::MIN, i64::MAX] {
            assert_eq!(exact_integer(value.to_string().as_bytes()), Some(value));
        }
        assert_eq!(exact_integer(b"9223372036854775808"), None);
    }

    #[test]
    fn thousands_come_in_whole_groups() {
        let read = |text: &str, mark| scan(text.as_bytes(), mark).map(|number| number.float());
        assert_eq!(read("1,234,567.5", DecimalMark::Point), Some(1_234_567.5));
        assert_eq!(read("12,34,567", DecimalMark::Point), Some(1_234_567.0));
        assert_eq!(read("1\u{a0}000,25-", DecimalMark::Comma), Some(-1000.25));
        for text in ["1,23", "1,2345", "0,123", "1234,567", ",123", "1,234 567", "1.2.3", "-", "."] {
            assert_eq!(read(text, DecimalMark::Point), None, "{text}");
        }
    }
}

//! The careful way through delimited text: any line end, padding, stray quotes and runs of spaces.

use std::borrow::Cow;

/// As a separator, a space stands for any run of spaces and tabs.
pub const SPACES: u8 = b' ';

#[derive(Clone, Debug, Default)]
pub struct Record<'a> {
    pub fields: Vec<Cow<'a, str>>,
    /// Line ends before it.
    pub line: usize,
    /// The offset just past its line end.
    pub end: usize,
    pub starts_quoted: bool,
    pub unclosed_quote: bool,
}

impl Record<'_> {
    pub fn filled(&self) -> usize {
        self.fields.iter().filter(|field| !field.is_empty()).count()
    }
}

fn is_line_end(byte: u8) -> bool {
    byte == b'\n' || byte == b'\r'
}

fn is_padding(byte: u8, separator: u8) -> bool {
    byte == b' ' || (byte == b'\t' && separator != b'\t')
}

fn ends_field(byte: u8, separator: u8) -> bool {
    byte == separator || is_line_end(byte) || (separator == SPACES && byte == b'\t')
}

/// The offset of the next quote on a line that is not doubled.
fn lone_quote(bytes: &[u8], mut from: usize) -> Option<usize> {
    loop {
        from += memchr::memchr3(b'"', b'\n', b'\r', &bytes[from..])?;
        if !bytes[from..].starts_with(b"\"\"") {
            return (bytes[from] == b'"').then_some(from);
        }
        from += 2;
    }
}

/// The offset of the quote that closes a field whose text begins at `from`.
fn closing_quote(bytes: &[u8], mut from: usize, separator: u8) -> Option<usize> {
    let mut doubles_quotes = false;
    loop {
        let quote = from + memchr::memchr(b'"', &bytes[from..])?;
        let closes = |at: usize| bytes.get(at).is_none_or(|&next| ends_field(next, separator));
        // R's write.table escapes a quote with a backslash, but a field may also just end in one.
        let may_escape = bytes[quote - 1] == b'\\' && !doubles_quotes && !closes(quote + 1);
        // Where two quotes follow it, the standard reading wins if that closes the field on this line.
        let is_standard = || separator != SPACES && lone_quote(bytes, quote).is_some_and(|lone| closes(lone + 1));
        if may_escape && (bytes[quote + 1] != b'"' || (closes(quote + 2) && !is_standard())) {
            from = quote + 1;
        } else if bytes.get(quote + 1) == Some(&b'"') {
            doubles_quotes = true;
            from = quote + 2;
        } else {
            return Some(quote);
        }
    }
}

/// The offset just past the last line end that is outside quotes.
pub fn last_boundary(bytes: &[u8], separator: Option<u8>) -> Option<usize> {
    // A last CR may be half of a CRLF.
    let bytes = bytes.strip_suffix(b"\r").unwrap_or(bytes);
    let mut quoted_spans = Vec::new();
    let mut from = 0;
    while let Some(separator) = separator
        && let Some(found) = memchr::memchr(b'"', &bytes[from..])
    {
        let quote = from + found;
        let before = bytes[..quote].iter().rfind(|&&byte| separator == SPACES || !is_padding(byte, separator));
        from = quote + 1;
        if before.is_none_or(|&byte| ends_field(byte, separator)) {
            from = closing_quote(bytes, from, separator).map_or(bytes.len(), |close| close + 1);
            quoted_spans.push(quote..from);
        }
    }
    let mut ends = memchr::memrchr2_iter(b'\n', b'\r', bytes);
    let is_outside = |end: &usize| {
        while quoted_spans.pop_if(|span| span.start > *end).is_some() {}
        quoted_spans.last().is_none_or(|span| !span.contains(end))
    };
    ends.find(is_outside).map(|end| end + 1)
}

pub fn count_lines(bytes: &[u8]) -> usize {
    memchr::memchr2_iter(b'\n', b'\r', bytes).filter(|&at| !bytes[at..].starts_with(b"\r\n")).count()
}

pub struct Records<'a> {
    text: &'a str,
    separator: u8,
    at: usize,
    line: usize,
}

impl<'a> Records<'a> {
    pub fn new(text: &'a str, separator: u8) -> Self {
        // DOS programs end a file with Ctrl-Z.
        Self { text: text.trim_end_matches('\x1a'), separator, at: 0, line: 0 }
    }

    fn skip_while(&mut self, test: impl Fn(u8) -> bool) -> Option<u8> {
        let bytes = self.text.as_bytes();
        self.at += bytes[self.at..].iter().take_while(|&&byte| test(byte)).count();
        bytes.get(self.at).copied()
    }

    fn field(&mut self, record: &mut Record<'a>) -> Cow<'a, str> {
        let (text, separator) = (self.text, self.separator);
        let mut quoted = None;
        if self.skip_while(|byte| is_padding(byte, separator)) == Some(b'"') {
            let close = closing_quote(text.as_bytes(), self.at + 1, separator);
            let inner = &text[self.at + 1..close.unwrap_or(text.len())];
            record.starts_quoted |= record.fields.is_empty();
            self.at = close.map_or(text.len(), |close| close + 1);
            self.line += count_lines(inner.as_bytes());
            record.unclosed_quote |= close.is_none();
            quoted = Some(inner);
        }
        let start = self.at;
        self.skip_while(|byte| !ends_field(byte, separator));
        let bare = text[start..self.at].trim_end();
        match quoted {
            None => bare.trim_start().into(),
            Some(inner) if bare.is_empty() && !inner.contains(['"', '\r']) => inner.trim().into(),
            Some(inner) => {
                // A quote that "closes" lines later, in mid-field, was a stray one, and has swallowed rows.
                record.unclosed_quote |= !bare.is_empty() && inner.contains(['\n', '\r']);
                let is_standard = !inner.split("\"\"").any(|piece| piece.contains('"'));
                let unescaped = if is_standard { inner.replace("\"\"", "\"") } else { inner.replace("\\\"", "\"") };
                (unescaped.replace("\r\n", "\n") + bare).trim().to_string().into()
            }
        }
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    fn next(&mut self) -> Option<Record<'a>> {
        let (bytes, separator) = (self.text.as_bytes(), self.separator);
        bytes.get(self.at)?;
        let mut record = Record { line: self.line, ..Record::default() };
        loop {
            let field = self.field(&mut record);
            // A line of millions of separators is refused for its width, and need not be held.
            if record.fields.len() <= crate::base::limits::FIELDS {
                record.fields.push(field);
            }
            match self.skip_while(|byte| separator == SPACES && is_padding(byte, separator)) {
                None => break,
                Some(byte) if is_line_end(byte) => {
                    self.at += if bytes[self.at..].starts_with(b"\r\n") { 2 } else { 1 };
                    self.line += 1;
                    break;
                }
                Some(_) => self.at += usize::from(separator != SPACES),
            }
        }
        record.end = self.at;
        Some(record)
    }
}

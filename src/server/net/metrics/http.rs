//! As much of HTTP as a scrape or a health check needs: one request for each connection.

use crate::limits::{MAX_HTTP_HEADERS, MAX_HTTP_REQUEST_BYTES};

const PLAIN_TEXT: &str = "text/plain; charset=utf-8";
const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Page {
    Metrics,
    Health,
    /// With the status line's code and reason.
    Refusal(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub page: Page,
    wants_body: bool,
}

impl Request {
    /// None if more must come, which is never so with [`MAX_HTTP_REQUEST_BYTES`] of input.
    pub fn parse(input: &[u8]) -> Option<Request> {
        let input = &input[..input.len().min(MAX_HTTP_REQUEST_BYTES)];
        let mut headers = [httparse::EMPTY_HEADER; MAX_HTTP_HEADERS];
        let mut head = httparse::Request::new(&mut headers);
        let page = match head.parse(input) {
            Ok(httparse::Status::Partial) if input.len() < MAX_HTTP_REQUEST_BYTES => return None,
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                Page::Refusal("431 Request Header Fields Too Large")
            }
            Err(_) => Page::Refusal("400 Bad Request"),
            Ok(_) if !matches!(head.method, Some("GET" | "HEAD")) => {
                Page::Refusal("405 Method Not Allowed")
            }
            Ok(_) => match head.path.map(path_of) {
                Some("/metrics") => Page::Metrics,
                Some("/health") => Page::Health,
                _ => Page::Refusal("404 Not Found"),
            },
        };
        Some(Request { page, wants_body: head.method != Some("HEAD") })
    }

    /// `metrics` is the body of that page, and the others ignore it.
    pub fn reply(self, metrics: &[u8]) -> Vec<u8> {
        let (status, content_type, body) = match self.page {
            Page::Metrics => ("200 OK", PROMETHEUS_TEXT, metrics),
            Page::Health => ("200 OK", PLAIN_TEXT, &b"OK\n"[..]),
            Page::Refusal(status) => (status, PLAIN_TEXT, &b"GET /metrics or /health\n"[..]),
        };
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\n\
             Allow: GET, HEAD\r\nConnection: close\r\n\r\n",
            body.len()
        );
        [head.as_bytes(), if self.wants_body { body } else { b"" }].concat()
    }
}

/// Without the query, and without the scheme and host that a proxy may put first.
fn path_of(target: &str) -> &str {
    let target = target.split('?').next().unwrap_or_default();
    match target.strip_prefix("http://") {
        Some(rest) => rest.find('/').map_or("/", |start| &rest[start..]),
        None => target,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(request: &str) -> Option<String> {
        let reply = Request::parse(request.as_bytes())?.reply(b"page");
        Some(String::from_utf8_lossy(&reply[9..12]).into())
    }

    #[test]
    fn each_request_gets_its_status() {
        let many_headers = format!("GET /health HTTP/1.1\r\n{}\r\n", "a: b\r\n".repeat(200));
        let long_path = format!("GET /{} HTTP/1.1\r\n\r\n", "a".repeat(MAX_HTTP_REQUEST_BYTES));
        let cases = [
            ("GET /metrics HTTP/1.1\r\nHost: cache\r\n\r\n", Some("200")),
            ("GET /metrics?a=b HTTP/1.0\n\n", Some("200")),
            ("GET http://cache:9150/health HTTP/1.1\r\n\r\n", Some("200")),
            ("GET /metrics HTTP/1.1\r\nHost: cache\r\n", None),
            ("", None),
            ("GET /metricsx HTTP/1.1\r\n\r\n", Some("404")),
            ("POST /metrics HTTP/1.1\r\n\r\nflush_all\r\n", Some("405")),
            ("flush_all\r\n", Some("400")),
            ("\x16\x03\x01", Some("400")),
            (&many_headers, Some("431")),
            (&long_path, Some("431")),
        ];
        for (request, expected) in cases {
            assert_eq!(status(request).as_deref(), expected, "{request:.60}");
        }
    }

    #[test]
    fn head_gets_the_same_head_as_get_and_no_body() {
        let reply = |method: &str| {
            let request = format!("{method} /metrics HTTP/1.1\r\n\r\n");
            Request::parse(request.as_bytes()).unwrap().reply(b"page")
        };
        assert_eq!([&reply("HEAD")[..], b"page"].concat(), reply("GET"));
    }
}

//! `metrics-port`: the page, `/metrics`, `/healthz` and `/readyz` over HTTP, one request to a connection.

mod exposition;
mod insight;
mod page;
mod table;

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::oneshot;

use super::message::{Inbox, ToExecutor};
use super::timers::Timers;
use crate::admin::{InfoValue, Overview, Reader};
use exposition::Info;

pub const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 8 << 10;
const MAX_HEADERS: usize = 64;
/// From accepting to the last byte of the response.
const TIME_LIMIT: Duration = Duration::from_secs(10);

const TEXT_HEADERS: &str = "Content-Type: text/plain; version=0.0.4; charset=utf-8";
/// The page shows parts of keys, so the browser is told to run and fetch nothing, whatever it holds.
const PAGE_HEADERS: &str = "Content-Type: text/html; charset=utf-8\r\nCache-Control: no-store\r\n\
                            Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'; img-src data:";

struct Response {
    headers: &'static str,
    status: &'static str,
    body: String,
}

impl Response {
    fn ok(body: impl Into<String>) -> Self {
        Self { headers: TEXT_HEADERS, status: "200 OK", body: body.into() }
    }

    fn refusal(status: &'static str) -> Self {
        Self { headers: TEXT_HEADERS, status, body: format!("{status}\n") }
    }

    fn encode(&self, with_body: bool) -> String {
        format!(
            "HTTP/1.1 {}\r\n{}\r\nContent-Length: {}\r\n\
             Allow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
            self.status,
            self.headers,
            self.body.len(),
            if with_body { &self.body } else { "" }
        )
    }
}

pub async fn serve(mut socket: TcpStream, inbox: Inbox, timers: Timers) {
    let exchange = async {
        let response = respond(&mut socket, &inbox).await?;
        socket.write_all(response.as_bytes()).await
    };
    if let Err(error) = timers.sleep(TIME_LIMIT).limit(exchange).await {
        tracing::debug!("An HTTP request failed: {error}");
    }
}

async fn respond(socket: &mut TcpStream, inbox: &Inbox) -> io::Result<String> {
    let mut buffer = vec![0; MAX_REQUEST_BYTES];
    let mut filled = 0;
    let status = loop {
        match socket.read(&mut buffer[filled..]).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => filled += count,
        }
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match (request.parse(&buffer[..filled]).map(|status| status.is_complete()), request.method) {
            (Ok(true), Some(method @ ("GET" | "HEAD"))) => {
                let path = request.path.and_then(|target| target.split('?').next()).unwrap_or_default();
                return Ok(route(path, inbox).await?.encode(method == "GET"));
            }
            (Ok(true), _) => break "405 Method Not Allowed",
            (Ok(false), _) if filled < MAX_REQUEST_BYTES => {}
            (Ok(false) | Err(httparse::Error::TooManyHeaders), _) => {
                break "431 Request Header Fields Too Large";
            }
            (Err(_), _) => break "400 Bad Request",
        }
    };
    Ok(Response::refusal(status).encode(true))
}

async fn route(path: &str, inbox: &Inbox) -> io::Result<Response> {
    Ok(match path {
        "/" => Response {
            headers: PAGE_HEADERS,
            ..Response::ok(page::render(&overview(inbox, Reader::Page).await?))
        },
        "/metrics" => {
            let fields = ask(inbox, &["everything"]).await?.expose(table::METRICS);
            Response::ok(fields + &insight::expose(&overview(inbox, Reader::Scraper).await?))
        }
        // That the executor answers at all is the point.
        "/healthz" => ask(inbox, &["cluster"]).await.map(|_| Response::ok("ok\n"))?,
        "/readyz" => readiness(&ask(inbox, &["persistence", "replication"]).await?),
        _ => Response::refusal("404 Not Found"),
    })
}

/// These sections of INFO.
async fn ask(inbox: &Inbox, sections: &'static [&'static str]) -> io::Result<Info> {
    let (reply, report) = oneshot::channel();
    // If the executor has stopped, the sender is dropped with the message.
    drop(inbox.send(ToExecutor::Report(Box::new((sections, reply)))));
    Ok(Info::new(report.await.map_err(io::Error::other)?.into_fields()))
}

async fn overview(inbox: &Inbox, reader: Reader) -> io::Result<Overview> {
    let (reply, overview) = oneshot::channel();
    drop(inbox.send(ToExecutor::Overview(reader, reply)));
    overview.await.map_err(io::Error::other)
}

fn readiness(info: &Info) -> Response {
    let reason = match (info.field("loading"), info.field("master_link_status")) {
        (Some(InfoValue::Integer(1)), _) => "loading\n",
        (_, Some(InfoValue::Status(_, false))) => "not in sync with the primary\n",
        _ => return Response::ok("ok\n"),
    };
    Response { status: "503 Service Unavailable", ..Response::ok(reason) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ready_means_loaded_and_in_sync() {
        let primary = ("role", InfoValue::from("master"));
        let link = |word, is_up| ("master_link_status", InfoValue::Status(word, is_up));
        for (loading, other, status) in [
            (0, primary.clone(), "200"),
            (1, primary, "503"),
            (0, link("down", false), "503"),
            (0, link("up", true), "200"),
        ] {
            let report = [("loading", loading.into()), other];
            assert!(readiness(&Info::new(report.clone())).status.starts_with(status), "{report:?}");
        }
    }
}

//! One JSON value per line.

use std::io;

use serde::{Serialize, de::DeserializeOwned};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};

/// Reads one JSON value per line.
pub struct Lines<R> {
    reader: BufReader<R>,
    line: Vec<u8>,
    limit: usize,
}

impl<R: AsyncRead + Unpin> Lines<R> {
    /// A line longer than `limit` bytes is an error.
    pub fn new(reader: R, limit: usize) -> Self {
        Self { reader: BufReader::new(reader), line: Vec::new(), limit }
    }

    /// The next value. Safe to cancel: a partly read line is kept for the next call.
    pub async fn next<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let room = self.limit.saturating_sub(self.line.len()) as u64;
        // TLS calls a plain close an error, but a line shows by itself whether it is whole.
        match (&mut self.reader).take(room).read_until(b'\n', &mut self.line).await {
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error),
            _ => {}
        }
        let line = std::mem::take(&mut self.line);
        match line.last() {
            Some(b'\n') => Ok(serde_json::from_slice(&line)?),
            _ if line.len() >= self.limit => {
                Err(io::Error::other(format!("a message is longer than {} bytes", self.limit)))
            }
            _ => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")),
        }
    }
}

pub async fn write_line(
    writer: &mut (impl AsyncWrite + Unpin),
    value: &impl Serialize,
) -> io::Result<()> {
    let mut line = serde_json::to_vec(value)?;
    line.push(b'\n');
    writer.write_all(&line).await?;
    writer.flush().await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_endless_line_is_refused_at_the_limit() {
        let mut lines = Lines::new((&b"7\n"[..]).chain(tokio::io::repeat(b'1')), 64);
        assert_eq!(lines.next::<u8>().await.unwrap(), 7);
        let error = lines.next::<u8>().await.unwrap_err();
        assert_eq!(error.to_string(), "a message is longer than 64 bytes");
    }
}

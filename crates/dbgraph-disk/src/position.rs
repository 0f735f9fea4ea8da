//! Reading and writing a file at an offset, from several threads.
//!
//! Unix has system calls for it. Other systems take the portable way, and so do this crate's unit tests.

#[cfg(any(not(unix), test))]
pub(crate) use portable::Position;
#[cfg(all(unix, not(test)))]
pub(crate) use unix::Position;

#[cfg(all(unix, not(test)))]
mod unix {
    use std::fs::File;
    use std::io;
    use std::os::unix::fs::FileExt;

    /// The file's own position isn't used.
    #[derive(Debug, Default)]
    pub(crate) struct Position(());

    impl Position {
        pub fn read_at(&self, file: &File, out: &mut [u8], offset: u64) -> io::Result<usize> {
            file.read_at(out, offset)
        }

        pub fn write_at(&self, file: &File, bytes: &[u8], offset: u64) -> io::Result<usize> {
            file.write_at(bytes, offset)
        }
    }
}

#[cfg(any(not(unix), test))]
mod portable {
    use std::fs::File;
    use std::io::{self, Read, Seek, SeekFrom, Write};

    use parking_lot::Mutex;

    /// The turn to move a file's position.
    #[derive(Debug, Default)]
    pub(crate) struct Position(Mutex<()>);

    impl Position {
        pub fn read_at(&self, mut file: &File, out: &mut [u8], offset: u64) -> io::Result<usize> {
            let _turn = self.0.lock();
            file.seek(SeekFrom::Start(offset))?;
            file.read(out)
        }

        pub fn write_at(&self, mut file: &File, bytes: &[u8], offset: u64) -> io::Result<usize> {
            let _turn = self.0.lock();
            file.seek(SeekFrom::Start(offset))?;
            file.write(bytes)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind;

    use crate::backend::{Backend, FileBackend};

    #[test]
    fn threads_keep_to_their_own_offsets() {
        let file = &FileBackend::temporary(&std::env::temp_dir()).unwrap();
        std::thread::scope(|scope| {
            for thread in 0..4_u64 {
                scope.spawn(move || {
                    for offset in (0..2000).map(|round| (4 * round + thread) * 8) {
                        let mut back = [0; 8];
                        file.write(offset, &offset.to_le_bytes()).unwrap();
                        file.read(offset, &mut back).unwrap();
                        assert_eq!(u64::from_le_bytes(back), offset);
                    }
                });
            }
        });
        assert_eq!(file.read(4 * 2000 * 8 - 1, &mut [0; 2]).unwrap_err().kind(), ErrorKind::UnexpectedEof);
    }
}

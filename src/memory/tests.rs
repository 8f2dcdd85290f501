use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::classes::{MAX_SMALL, SIZES};
use super::*;

type StdVec<T> = std::vec::Vec<T>;

#[test]
fn classes_fit_and_align() {
    assert_eq!(usize::from(*SIZES.last().unwrap()), MAX_SMALL);
    for size in 1..=MAX_SMALL + 5000 {
        let block = block_size(size);
        assert!(block >= size && block_size(block) == block, "{size} gets {block}");
        assert_eq!(block % (1 << size.trailing_zeros().min(6)), 0, "{size} gets {block}");
    }
}

#[test]
fn buffers_follow_a_model_and_free_everything() {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut pairs: StdVec<_> = (0..40).map(|_| (Buffer::new(), StdVec::new())).collect();
    for step in 0..5000 {
        let (buffer, model) = &mut pairs[rng.random_range(0..40)];
        let start = rng.random_range(0..=model.len());
        let end = rng.random_range(start..=model.len());
        let bytes = std::vec![step as u8; rng.random_range(0..1 << (step % 16))];
        buffer.splice(start..end, &[&bytes, b"x"]);
        model.splice(start..end, [&bytes[..], b"x"].concat());
        assert_eq!(**buffer, **model);
    }
    assert!(pairs.iter().all(|(buffer, model)| **buffer == **model));
    drop(pairs);
    assert_eq!((allocated(), usage().pages), (0, 0));
    release_empty_pages(usize::MAX);
    assert_eq!(usage().empty_pages, 0);
}

#[test]
fn compaction_frees_what_it_promises() {
    let mut boxes: StdVec<_> = (0..50_000u64).map(|n| boxed([n; 8])).collect();
    boxes.retain(|value| value[0] % 5 == 0);
    let before = usage();
    let promised = begin_compaction();
    boxes.iter_mut().for_each(Relocate::relocate);
    end_compaction();
    assert_eq!(usage().pages, before.pages - promised);
    assert!(usage().pages - before.small < pages::PAGE_SIZE);
    assert!(boxes.iter().zip((0..).step_by(5)).all(|(value, n)| **value == [n; 8]));
    assert_eq!(begin_compaction(), 0);
}

#[test]
fn another_thread_can_free() {
    let values: StdVec<_> = (1..3000).map(|size| Buffer::from(&std::vec![0; size * 7][..])).collect();
    std::thread::spawn(move || drop(values)).join().unwrap();
    assert!(allocated() > 0);
    while collect_remote_frees() {}
    assert_eq!(allocated(), 0);
}

#[test]
fn a_shared_blob_is_unchanged_by_edits_and_stops_counting_once_deleted() {
    let mut blob = Blob::from(&[1; 100_000][..]);
    let reply = blob.share();
    blob.edit(100_001)[0] = 2;
    assert_eq!((reply[0], blob[0], blob[100_000]), (1, 2, 0));
    drop(blob);
    assert!(allocated() < 100 && usage().orphaned >= 100_000);
    drop(reply);
    assert_eq!((allocated(), usage().orphaned), (0, 0));
}

#[test]
fn loading_the_end_of_a_page_stays_out_of_the_next() {
    // SAFETY: the test maps two pages of its own, and reads only the first.
    unsafe {
        let page = libc::sysconf(libc::_SC_PAGESIZE) as usize;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
        let start = libc::mmap(std::ptr::null_mut(), 2 * page, libc::PROT_NONE, flags, -1, 0);
        assert_eq!(libc::mprotect(start, page, libc::PROT_READ), 0);
        // A read past the page would end the process.
        (0..page).for_each(|offset| load_64_bytes(start.byte_add(offset).cast()));
        assert_eq!(libc::munmap(start, 2 * page), 0);
    }
}

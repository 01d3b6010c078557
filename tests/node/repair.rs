//! `galop repair` with another node as its source.

use galop::{SessionId, block_on};

use crate::common::{Run, edit, galop, scratch};
use crate::served::Served;

#[test]
fn damaged_records_are_fetched_from_another_node() {
    let (damaged, replica) = (scratch(), scratch());
    let [stopped, running] = [&damaged, &replica].map(|directory| {
        let node = Served::assigned(directory.path(), &[]);
        let records = (0..50).map(|id| format!("{id:010}"));
        block_on(node.client().session(1, SessionId(1)).append(0.into(), records)).unwrap();
        node
    });
    stopped.stop();
    let sound = galop("dump", damaged.path(), &[]).run().exits(0).stdout;
    edit(damaged.path().join("1/0000000000000000000.seg"), |bytes| bytes[512..1024].fill(0));

    let repair = || {
        galop("repair", damaged.path(), &["--apply", "--plain", "--from-node", &running.admin.to_string()])
            .run()
    };
    block_on(running.admin().unassign([1])).unwrap();
    repair().exits(1).says("not assigned");
    block_on(running.admin().assign([1])).unwrap();
    assert!(repair().exits(0).text().contains("refetch records 7 to 17 of partition 1"));
    assert!(galop("dump", damaged.path(), &[]).run().exits(0).stdout == sound);
}

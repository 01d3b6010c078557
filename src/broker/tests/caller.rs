//! A client without a socket. An error is Kafka's number for it.

use std::pin::pin;
use std::rc::Rc;

use bytes::Bytes;

use crate::broker::access::Client;
use crate::broker::service::Service;
use crate::wire::kafka::records::{Batch, Fields, Packer, Producer, Record};
use crate::wire::kafka::{Api, Header, Reader, Request, Writer};

pub(super) type Answer<T> = Result<T, i16>;

#[derive(Clone)]
pub(super) struct Caller(pub Rc<Service>);

fn client() -> Client {
    Client { host: String::new(), broker: (String::new(), 0), is_read_only: false }
}

fn request(api: Api, version: i16, body: impl FnOnce(&mut Writer) -> &mut Writer) -> (Header, Request) {
    let mut out = Writer::new(version, false);
    body(out.i16(api as i16).i16(version).i32(0).string("test"));
    Request::decode(out.bytes.into()).unwrap()
}

fn body_of(reply: Writer) -> Reader {
    Reader::new(Bytes::from(reply.into_frame()).slice(8..), 0, false)
}

/// The start of a list of one topic with one partition.
fn place<'a>(out: &'a mut Writer, (topic, index): (&str, i32)) -> &'a mut Writer {
    out.i32(1).string(topic).i32(1).i32(index)
}

fn skip_topic(input: &mut Reader) -> &mut Reader {
    assert_eq!(input.i32().unwrap(), 1);
    input.string().unwrap();
    input
}

fn skip_place(input: &mut Reader) -> &mut Reader {
    assert_eq!(skip_topic(input).i32().unwrap(), 1);
    input.i32().unwrap();
    input
}

fn outcome(input: &mut Reader) -> Answer<&mut Reader> {
    match input.i16().unwrap() {
        0 => Ok(input),
        code => Err(code),
    }
}

fn batch(producer: Option<Producer>, values: &[Bytes]) -> Vec<u8> {
    let mut packer = Packer::new(4, 0);
    for (offset, value) in (0..).zip(values) {
        let body = Fields { key: None, value: Some(value.clone()) }.into_body();
        packer.push(offset, &Record { timestamp: 1, body }, false).unwrap();
    }
    let mut bytes = packer.finish();
    if let Some(Producer { id, epoch, sequence }) = producer {
        bytes[43..57].copy_from_slice(&Writer::new(0, false).i64(id).i16(epoch).i32(sequence).bytes);
        let checksum = crc32c::crc32c(&bytes[21..]);
        bytes[17..21].copy_from_slice(&checksum.to_be_bytes());
    }
    bytes
}

impl Caller {
    async fn call(&self, api: Api, version: i16, body: impl FnOnce(&mut Writer) -> &mut Writer) -> Reader {
        let (header, request) = request(api, version, body);
        let (mut out, never) = (header.start_reply(), pin!(std::future::pending()));
        self.0.answer((&header, request), (&client(), never), &mut out).await;
        body_of(out)
    }

    /// Sends a batch, and returns the future of its first offset.
    pub async fn send(
        &self,
        to: (&str, i32),
        producer: Option<Producer>,
        values: &[Bytes],
    ) -> impl Future<Output = Answer<u64>> + use<> {
        let sent =
            request(Api::Produce, 2, |out| place(out.i16(1).i32(0), to).bytes(&batch(producer, values)));
        let (header, Request::Produce(produce)) = sent else { unreachable!() };
        let reply = self.0.produce(produce, &client(), header.start_reply()).await;
        async { Ok(outcome(skip_place(&mut body_of(reply.await.unwrap().unwrap())))?.i64().unwrap() as u64) }
    }

    pub async fn produce(
        &self,
        to: (&str, i32),
        producer: Option<Producer>,
        values: &[Bytes],
    ) -> Answer<u64> {
        self.send(to, producer, values).await.await
    }

    /// The values from `offset` on.
    pub async fn fetch(&self, from: (&str, i32), offset: u64) -> Answer<Vec<Bytes>> {
        let mut reply = self
            .call(Api::Fetch, 4, |out| {
                place(out.i32(-1).i32(0).i32(0).i32(i32::MAX).i8(0), from).i64(offset as i64).i32(i32::MAX)
            })
            .await;
        reply.i32().unwrap();
        outcome(skip_place(&mut reply))?.take(20).unwrap();
        let records = Some(reply.bytes().unwrap()).filter(|bytes| !bytes.is_empty());
        let records = records.into_iter().flat_map(|bytes| Batch::decode(bytes, usize::MAX).unwrap().records);
        Ok(records.map(|record| Fields::visit(&record.body, |_, _| ()).unwrap().value.unwrap()).collect())
    }

    pub async fn create(&self, topic: &str, partitions: i32) -> Answer<()> {
        let reply = self.call(Api::CreateTopics, 0, |out| {
            out.i32(1).string(topic).i32(partitions).i16(1).empty_array().empty_array().i32(0)
        });
        outcome(skip_topic(&mut reply.await)).map(drop)
    }

    pub async fn grow(&self, topic: &str, partitions: i32) -> Answer<()> {
        let mut reply = self
            .call(Api::CreatePartitions, 0, |out| {
                out.i32(1).string(topic).i32(partitions).null_array().i32(0).i8(0)
            })
            .await;
        reply.i32().unwrap();
        outcome(skip_topic(&mut reply)).map(drop)
    }

    pub async fn delete(&self, topic: &str) -> Answer<()> {
        let reply = self.call(Api::DeleteTopics, 0, |out| out.i32(1).string(topic).i32(0));
        outcome(skip_topic(&mut reply.await)).map(drop)
    }

    pub async fn delete_records(&self, of: (&str, i32)) -> Answer<()> {
        let mut reply = self.call(Api::DeleteRecords, 0, |out| place(out, of).i64(-1).i32(0)).await;
        reply.i32().unwrap();
        skip_place(&mut reply).i64().unwrap();
        outcome(&mut reply).map(drop)
    }

    /// It is 0 if there is no such topic.
    pub fn partition_count(&self, topic: &str) -> i32 {
        self.0.topics.named(topic).map_or(0, |topic| topic.partitions.len() as i32)
    }

    pub async fn commit(&self, group: &str, of: (&str, i32), offset: i64) -> Answer<()> {
        let reply =
            self.call(Api::OffsetCommit, 0, |out| place(out.string(group), of).i64(offset).string(""));
        outcome(skip_place(&mut reply.await)).map(drop)
    }

    /// It is −1 if the group has committed nothing.
    pub async fn committed(&self, group: &str, of: (&str, i32)) -> i64 {
        let reply = self.call(Api::OffsetFetch, 1, |out| place(out.string(group), of));
        skip_place(&mut reply.await).i64().unwrap()
    }
}

//! Creating and deleting topics, and adding partitions.

use std::rc::Rc;

use super::NODE_ID;
use super::configs::source_of;
use super::metadata::write_topic_name;
use crate::broker::access::Client;
use crate::broker::service::Service;
use crate::broker::topics::Topic;
use crate::wire::kafka::admin::{CreatePartitions, CreateTopics, Growth, NewTopic, TopicName};
use crate::wire::kafka::{Code, Refusal, Writer};

fn check_replicas<'a>(mut assignments: impl Iterator<Item = &'a Vec<i32>>) -> Result<(), Refusal> {
    if assignments.all(|brokers| brokers[..] == [NODE_ID]) {
        return Ok(());
    }
    Err(Code::InvalidReplicaAssignment.because(format_args!("the only broker is {NODE_ID}")))
}

impl Service {
    /// How many partitions a new topic asks for.
    fn partition_count(&self, topic: &NewTopic) -> Result<usize, Refusal> {
        if !topic.assignments.is_empty() {
            let mut indexes = Vec::from_iter(topic.assignments.iter().map(|(index, _)| *index));
            indexes.sort_unstable();
            check_replicas(topic.assignments.iter().map(|(_, brokers)| brokers))?;
            return match (topic.partitions, topic.replicas) {
                (-1, -1) if indexes.iter().copied().eq(0..indexes.len() as i32) => Ok(indexes.len()),
                (-1, -1) => {
                    Err(Code::InvalidReplicaAssignment
                        .because("partitions are numbered from 0, with no gaps"))
                }
                _ => Err(Code::InvalidRequest.because("give either assignments or counts")),
            };
        }
        match (topic.partitions, topic.replicas) {
            (_, replicas) if ![-1, 1].contains(&replicas) => Err(Code::InvalidReplicationFactor
                .because("this broker is one machine, so the replication factor is 1")),
            (-1, _) => Ok(self.options.default_partitions as usize),
            (count @ 1.., _) => Ok(count as usize),
            _ => Err(Code::InvalidPartitions.because("a topic needs at least one partition")),
        }
    }

    async fn create_topic(
        &self,
        topic: &NewTopic,
        is_trial: bool,
        client: &Client,
    ) -> Result<(Rc<Topic>, usize), Refusal> {
        client.check_writer(Code::TopicAuthorizationFailed)?;
        let setting = |(name, value): &(String, Option<String>)| {
            Ok((
                name.clone(),
                value
                    .clone()
                    .ok_or_else(|| Code::InvalidConfig.because(format_args!("{name} has no value")))?,
            ))
        };
        let (count, overrides) = (
            self.partition_count(topic)?,
            topic.settings.iter().map(setting).collect::<Result<_, Refusal>>()?,
        );
        Ok((self.topics.create(&topic.name, count, overrides, is_trial).await?, count))
    }

    pub(super) async fn create_topics(&self, request: CreateTopics, client: &Client, out: &mut Writer) {
        let mut results = Vec::new();
        for topic in &request.topics {
            results.push((&topic.name, self.create_topic(topic, request.is_trial, client).await));
        }
        out.no_throttle(2).structs(results, |out, (name, outcome)| {
            let id = outcome.as_ref().ok().filter(|_| !request.is_trial).map(|(topic, _)| topic.entry.id);
            out.string(name).since(7, |out| out.uuid(id.unwrap_or_default())).code_of(&outcome);
            out.since(1, |out| out.message_of(&outcome)).since(5, |out| match &outcome {
                Ok((topic, count)) => out.i32(*count as i32).i16(1).structs(
                    topic.settings.describe(&topic.entry.overrides),
                    |out, (name, _, value)| {
                        out.string(name)
                            .string(&value)
                            .bool(false)
                            .i8(source_of(name, &topic.entry.overrides))
                            .bool(false)
                    },
                ),
                Err(_) => out.i32(-1).i16(-1).null_array(),
            })
        });
    }

    pub(super) async fn delete_topics(&self, names: Vec<TopicName>, client: &Client, out: &mut Writer) {
        let mut results = Vec::new();
        for name in &names {
            let deleted = async {
                client.check_writer(Code::TopicAuthorizationFailed)?;
                self.reserve.lend_to(self.topics.delete(name)).await
            };
            results.push((name, deleted.await));
        }
        out.no_throttle(1).structs(results, |out, (name, outcome)| {
            write_topic_name(out, name, outcome.as_deref().ok(), (6, 6))
                .code_of(&outcome)
                .since(5, |out| out.message_of(&outcome))
        });
    }

    pub(super) async fn create_partitions(
        &self,
        request: CreatePartitions,
        client: &Client,
        out: &mut Writer,
    ) {
        let mut results = Vec::new();
        for Growth { name, count, assignments } in &request.topics {
            let grown = self.topics.change(name, request.is_trial, |_, present| {
                client.check_writer(Code::TopicAuthorizationFailed)?;
                let count = usize::try_from(*count).ok().filter(|&count| count > present);
                let count = count.ok_or_else(|| {
                    Code::InvalidPartitions
                        .because(format_args!("the topic has {present} partitions already"))
                })?;
                if assignments.as_ref().is_some_and(|assignments| assignments.len() != count - present) {
                    return Err(
                        Code::InvalidReplicaAssignment.because("each new partition needs one assignment")
                    );
                }
                check_replicas(assignments.iter().flatten()).map(|()| count)
            });
            results.push((name, grown.await));
        }
        out.no_throttle(0)
            .structs(results, |out, (name, outcome)| out.string(name).code_of(&outcome).message_of(&outcome));
    }
}

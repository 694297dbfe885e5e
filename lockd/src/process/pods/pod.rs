//! What lockd reads of a pod, as the API server gives it.

use std::collections::HashMap;

use serde::Deserialize;

use crate::model::workload::Container;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Pod {
    pub metadata: Metadata,
    status: Status,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Metadata {
    pub uid: String,
    pub resource_version: String,
    name: String,
    generate_name: Option<String>,
    namespace: String,
    labels: HashMap<String, String>,
    owner_references: Vec<Owner>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Owner {
    kind: String,
    name: String,
    controller: bool,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Status {
    container_statuses: Vec<ContainerStatus>,
    init_container_statuses: Vec<ContainerStatus>,
    ephemeral_container_statuses: Vec<ContainerStatus>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct ContainerStatus {
    name: String,
    /// Such as `containerd://` and 64 digits.
    #[serde(rename = "containerID")]
    id: String,
}

impl Pod {
    /// Those that have started, each with its id.
    pub fn containers(&self) -> impl Iterator<Item = (String, Container)> {
        let status = &self.status;
        let all = (status.container_statuses.iter())
            .chain(&status.init_container_statuses)
            .chain(&status.ephemeral_container_statuses);
        all.filter_map(|status| {
            let container = Container {
                namespace: self.metadata.namespace.clone(),
                workload: self.metadata.workload().into(),
                name: status.name.clone(),
                pod: self.metadata.name.clone(),
            };
            Some((status.id.split_once("://")?.1.into(), container))
        })
    }
}

impl Metadata {
    /// The name that stays when the pod is replaced. It follows from how controllers name what they
    /// make, which spares lockd the right to read them.
    fn workload(&self) -> &str {
        let Some(owner) = self.owner_references.iter().find(|owner| owner.controller) else {
            let prefix = self.generate_name.as_deref();
            return prefix.map_or(&self.name, |prefix| prefix.trim_end_matches('-'));
        };
        if owner.kind == "Node" {
            let of_static_pod = self.name.strip_suffix(&format!("-{}", owner.name));
            return of_static_pod.unwrap_or(&self.name);
        }
        let is_generated = |end: &str| match owner.kind.as_str() {
            "ReplicaSet" => (self.labels.iter())
                .any(|(key, hash)| key.ends_with("pod-template-hash") && hash == end),
            // A CronJob adds the minutes since 1970.
            "Job" => end.len() == 8 && end.bytes().all(|digit| digit.is_ascii_digit()),
            _ => false,
        };
        match owner.name.rsplit_once('-') {
            Some((stem, end)) if is_generated(end) => stem,
            _ => &owner.name,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_workload_keeps_its_name_when_its_pods_are_replaced() {
        let cases = [
            ("ReplicaSet", "web-5d9c", "web-5d9c-x", "web"),
            ("ReplicaSet", "by-hand", "by-hand-x", "by-hand"),
            ("StatefulSet", "db-5d9c", "db-5d9c-0", "db-5d9c"),
            ("Job", "backup-29123456", "backup-29123456-x", "backup"),
            ("Job", "migrate-2", "migrate-2-x", "migrate-2"),
            ("Node", "node-1", "etcd-node-1", "etcd"),
            ("", "", "bare", "bare"),
        ];
        for (kind, owner, name, workload) in cases {
            let metadata = json!({
                "name": name,
                "labels": {"pod-template-hash": "5d9c"},
                "ownerReferences": [{"kind": kind, "name": owner, "controller": !kind.is_empty()}],
            });
            let metadata: Metadata = serde_json::from_value(metadata).unwrap();
            assert_eq!(metadata.workload(), workload);
        }
    }
}

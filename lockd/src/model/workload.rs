//! A Kubernetes container's place, and the service name that spells it.

/// The labels that a name's parts become, in order. The last is there only if it was asked for.
const LABELS: [&str; 4] = ["namespace", "workload", "container", "pod"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Container {
    pub namespace: String,
    /// The Deployment, StatefulSet or other owner of its pod.
    pub workload: String,
    pub name: String,
    pub pod: String,
}

impl Container {
    /// No other service name has a slash, and no name in Kubernetes has one.
    pub fn service(&self, with_pod: bool) -> String {
        let parts = [&self.namespace, &self.workload, &self.name, &self.pod];
        let parts = parts.map(|part| super::text::clean(part.replace('/', "_").as_bytes()));
        parts[..3 + usize::from(with_pod)].join("/")
    }
}

/// The labels that a service has beside its name. Only a container's has any.
pub fn labels(service: &str) -> impl Iterator<Item = (&'static str, &str)> {
    let is_container = matches!(service.bytes().filter(|&byte| byte == b'/').count(), 2 | 3);
    let parts = is_container.then(|| service.split('/'));
    LABELS.into_iter().zip(parts.into_iter().flatten())
}

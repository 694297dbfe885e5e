//! What `cargo xtask package` builds, where it is meant to run.

mod cluster;
mod runc;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use cluster::Cluster;
use lockd_e2e::{Daemon, Namespace, compile, eventually, needs_root, output, root, target_dir};
use runc::{Bundle, Container};
use serde_json::{Value, json};

use crate::budget::STORM;

const VERSION: &str = env!("CARGO_PKG_VERSION");

fn unpack(archive: &str, into: &Path) -> PathBuf {
    fs::create_dir(into).unwrap();
    let archive = target_dir().join("package").join(archive);
    output(
        Command::new("tar")
            .arg("-xf")
            .args([&archive, Path::new("-C"), into]),
    );
    into.into()
}

fn texts(list: &Value) -> Vec<&str> {
    let items = list.as_array().unwrap().iter();
    items.map(|item| item.as_str().unwrap()).collect()
}

fn install_chart(cluster: &Cluster) {
    let chart = root().join("lockd/packaging/helm/lockd");
    let all = "--set=podMonitor.enabled=true,prometheusRule.enabled=true,dashboards.enabled=true";
    let helm = |words: &[&str]| output(cluster.client("helm").args(words).arg(&chart));
    helm(&["lint", "--strict", "--kube-version=1.30.0"]);
    helm(&["lint", "--strict", "--kube-version=1.30.0", all]);
    helm(&["install", "lockd"]);
    let token = cluster.get("secret/lockd")["data"]["token"].clone();
    (["PodMonitor", "PrometheusRule"].iter()).for_each(|kind| cluster.define(kind));
    helm(&["upgrade", all, "lockd"]);
    assert_eq!(cluster.get("secret/lockd")["data"]["token"], token);
    let rules = cluster.get("prometheusrule/lockd").to_string();
    assert!(rules.contains("LockdDeadlock") && rules.contains("lockd-rules"));
    assert!(cluster.get("configmap/lockd-dashboards")["data"]["lockd-overview.json"].is_string());
}

/// Does a kubelet's job, for the DaemonSet that the server has stored. Only the address differs.
fn lockd_of_chart(cluster: &Cluster, folder: &Path) -> Bundle {
    let layout = unpack(&format!("lockd-{VERSION}.oci.tar"), &folder.join("layout"));
    let image = format!("--image={}:{VERSION}", layout.display());
    output(
        Command::new("umoci")
            .args(["unpack", &image])
            .arg(folder.join("image")),
    );
    let of_image = fs::read(folder.join("image/config.json")).unwrap();
    let of_image: Value = serde_json::from_slice(&of_image).unwrap();

    let pod = &cluster.get("daemonset/lockd")["spec"]["template"]["spec"];
    let (container, security) = (
        &pod["containers"][0],
        &pod["containers"][0]["securityContext"],
    );
    let arguments = [
        &texts(&of_image["process"]["args"])[..1],
        &texts(&container["args"]),
        &["--listen=127.0.0.1:0"],
    ];
    let mut bundle = Bundle::of(&folder.join("image/rootfs"), &arguments.concat());
    assert_eq!(texts(&security["capabilities"]["drop"]), ["ALL"]);
    let capabilities = texts(&security["capabilities"]["add"]);
    // No seccomp profile applies here, so nothing else would miss it.
    assert!(capabilities.contains(&"PERFMON"));
    bundle.keep_only(&capabilities);
    let architecture = output(Command::new("dpkg").arg("--print-architecture"));
    let nodes = json!({"kubernetes.io/os": "linux", "kubernetes.io/arch": architecture.trim()});
    assert_eq!(pod["nodeSelector"], nodes);
    if pod["hostPID"] == true {
        bundle.share("pid");
    }
    bundle.spec["root"]["readonly"] = security["readOnlyRootFilesystem"].clone();
    let process = &mut bundle.spec["process"];
    process["noNewPrivileges"] = json!(security["allowPrivilegeEscalation"] == false);
    process["env"] = json!([
        "NODE_NAME=node-1",
        "KUBERNETES_SERVICE_HOST=127.0.0.1",
        format!("KUBERNETES_SERVICE_PORT={}", cluster.port),
    ]);

    let [config, account] = ["config", "account"].map(|name| folder.join(name));
    [&config, &account]
        .iter()
        .for_each(|path| fs::create_dir(path).unwrap());
    let settings = &cluster.get("configmap/lockd")["data"]["lockd.toml"];
    fs::write(config.join("lockd.toml"), settings.as_str().unwrap()).unwrap();
    fs::write(config.join("token"), token(cluster)).unwrap();
    let name = pod["serviceAccountName"].as_str().unwrap();
    fs::write(
        account.join("token"),
        cluster.kubectl(&format!("create token {name}")),
    )
    .unwrap();
    fs::copy(cluster.authority(), account.join("ca.crt")).unwrap();
    bundle.mount(
        &config,
        container["volumeMounts"][0]["mountPath"].as_str().unwrap(),
    );
    bundle.mount(&account, "/var/run/secrets/kubernetes.io/serviceaccount");
    bundle
}

fn token(cluster: &Cluster) -> String {
    cluster.kubectl("get secret/lockd --output=go-template={{.data.token|base64decode}}")
}

#[test]
#[ignore = "it needs conda-forge; run `cargo xtask deployments`"]
fn the_charts_container_names_its_neighbours_with_the_api_server_and_runs_on_without_it() {
    needs_root!();
    let (folder, node) = (tempfile::tempdir().unwrap(), Namespace::new());
    let mut cluster = Cluster::start();
    install_chart(&cluster);
    cluster.kubectl("create namespace shop");
    let app = folder.path().join("app");
    fs::create_dir(&app).unwrap();
    compile(STORM, &["-static"], &app);
    let neighbour = |id: &str| -> Container {
        let mut bundle = Bundle::of(&app, &["/storm", "20000"]);
        bundle.spec["process"]["user"] = json!({"uid": 1000, "gid": 1000});
        let mut container = bundle.run(&node, id);
        container.process.ask("");
        container
    };
    let [own, early, late, unknown] = ["1", "a", "b", "c"].map(|digit| digit.repeat(64));
    let _early = neighbour(&early);
    cluster.add_pod("cart", "node-1", &early);

    let mut lockd = lockd_of_chart(&cluster, folder.path()).run(&node, &own);
    let url = eventually("lockd serves", || {
        let log = lockd.log();
        assert!(lockd.process.is_running(), "{log}");
        Daemon::url_in(&log)
    });
    let authorization = format!("Bearer {}", token(&cluster));
    let request = |route: &str| {
        ureq::get(format!("{url}{route}"))
            .config()
            .proxy(None)
            .build()
    };
    let shows = |route: &str, part: &str| {
        eventually(&format!("{route} has {part}"), || {
            let answer = request(route)
                .header("Authorization", &authorization)
                .call();
            let text = answer.unwrap().into_body().read_to_string().unwrap();
            text.contains(part).then_some(text)
        })
    };
    assert!(request("/healthz").call().is_ok() && request("/metrics").call().is_err());
    let labels = |workload: &str| {
        format!(r#"kind="pthread_mutex",namespace="shop",workload="{workload}",container="app"}}"#)
    };
    let metrics = shows("/metrics", &labels("cart"));
    assert!(metrics.contains("lockd_kubernetes_up 1") && !metrics.contains("x7k2p"));
    let report: Value = serde_json::from_str(&shows("/api/v1/locks", "\"title\"")).unwrap();
    assert_eq!(report["findings"][0]["service"], "shop/cart/app");
    let states = report["health"]["sources"].as_object().unwrap();
    assert!(states.values().all(|state| state == "on"), "{states:?}");

    // The server hears of a container after it has started.
    let _late = neighbour(&late);
    shows("/metrics", &format!("service=\"{}\"", &late[..12]));
    cluster.add_pod("search", "node-1", &late);
    shows("/metrics", &labels("search"));

    cluster.stop_server();
    shows("/metrics", "lockd_kubernetes_up 0");
    shows("/api/v1/locks", "for want of the Kubernetes API server");
    let _unknown = neighbour(&unknown);
    shows("/metrics", &format!("service=\"{}\"", &unknown[..12]));
    cluster.start_server();
    cluster.add_pod("pay", "node-1", &unknown);
    shows("/metrics", &labels("pay"));
    println!("{}", lockd.log());
}

#[test]
#[ignore = "it needs the package; run `cargo xtask deployments`"]
fn the_tarball_profiles_and_preloads_on_debian_11() {
    needs_root!();
    let (folder, node) = (tempfile::tempdir().unwrap(), Namespace::new());
    let name = format!("lockd-{VERSION}-{}-linux", std::env::consts::ARCH);
    let prefix = unpack(&format!("{name}.tar.gz"), &folder.path().join("tar")).join(name);
    let architecture = output(Command::new("dpkg").arg("--print-architecture"));
    let debian = target_dir().join(format!("tools/bullseye-{}", architecture.trim()));
    let libraries = debian.join(format!("usr/lib/{}-linux-gnu", std::env::consts::ARCH));
    assert!(
        fs::canonicalize(libraries.join("libm.so"))
            .unwrap()
            .starts_with(&debian)
    );
    let flags = [
        format!("--sysroot={}", debian.display()),
        format!("-B{}", libraries.display()),
        format!("-B{}", libraries.display()).replace("/usr/lib/", "/lib/"),
    ];
    compile(STORM, &flags.each_ref().map(String::as_str), &prefix);

    for (view, counts_acquisitions) in [(None, false), (Some("--preload"), true)] {
        let mut arguments = vec!["/usr/local/bin/lockd", "run", "--json=/out/report.json"];
        arguments.extend(view.into_iter().chain(["--", "/usr/local/storm", "20000"]));
        let mut bundle = Bundle::of(&debian, &arguments);
        bundle.keep_only(&["SYS_ADMIN", "SYS_PTRACE", "DAC_READ_SEARCH", "LEASE"]);
        bundle.mount(&prefix, "/usr/local");
        let mounts = bundle.spec["mounts"].as_array_mut().unwrap();
        for at in ["/out", "/tmp", "/run"] {
            mounts.push(json!({"destination": at, "source": folder.path(), "options": ["bind"]}));
        }
        let mut container = bundle.run(&node, &"d".repeat(64));
        while container.process.ask("")["busy_lock"].as_f64().unwrap() < 1.0 {}
        assert!(container.process.finish().success(), "{}", container.log());
        let report = fs::read(folder.path().join("report.json")).unwrap();
        let lock = &serde_json::from_slice::<Value>(&report).unwrap()["locks"][0];
        assert!(lock["wait_seconds"].as_f64() > Some(0.5), "{lock}");
        assert_eq!(lock["acquisitions"].is_u64(), counts_acquisitions, "{lock}");
    }
}

//! Every public name of the first release, used as a program outside would use it. A new field,
//! variant or required method, or a changed signature, stops this from compiling.

use std::fmt::Debug;
use std::hash::Hash;

use pcc_policy::{
    Access, BlockNo, Class, Config, Damaged, FileId, Kind, Learned, Params, Policy, ProcessId,
    Reference, Signature, SignatureInfo, Slot, VecCache,
};

const CONFIG: Config = Config {
    kind: Kind::Pcc,
    slots: 4u32,
    block_size: 4096u32,
    params: Params {
        guard: 1u32,
        threshold: 100u32,
        sampling_period: 20u32,
        sequence_length: 3u32,
        dear_period: 500u32,
        dear_sublists: 5u32,
    },
};
const REFERENCE: Reference = Reference {
    file: FileId(1u64),
    block: BlockNo(2u64),
    signature: Signature(3u64),
    process: ProcessId(4u32),
};

const _: &[fn()] = {
    fn plain<T: Copy + Debug + Eq + Send + Sync>() {}
    fn key<T: Copy + Debug + Eq + Hash + Send + Sync>() {}
    fn name<T: Copy + Debug + Default + Ord + Hash + Send + Sync>() {}

    &[
        plain::<Access>,
        plain::<Config>,
        plain::<Damaged>,
        plain::<Learned>,
        plain::<Params>,
        plain::<Reference>,
        plain::<SignatureInfo>,
        key::<Class>,
        key::<Kind>,
        key::<Slot>,
        name::<BlockNo>,
        name::<FileId>,
        name::<ProcessId>,
        name::<Signature>,
    ]
};

#[test]
fn kinds_and_classes_keep_their_names_and_codes() {
    let kinds: [Kind; 6] = Kind::ALL;
    for kind in kinds {
        let (name, code, uses_signatures): (&'static str, u32, bool) = match kind {
            Kind::Pcc => ("pcc", 1, true),
            Kind::Ubm => ("ubm", 2, false),
            Kind::Dear => ("dear", 3, false),
            Kind::Hybrid => ("hybrid", 4, true),
            Kind::Gain => ("gain", 5, true),
            Kind::Lru => ("lru", 6, false),
        };
        assert_eq!(
            (kind.name(), kind.code(), kind.uses_signatures()),
            (name, code, uses_signatures)
        );
        assert_eq!(
            [Kind::from_name(name), Kind::from_code(code)],
            [Some(kind); 2]
        );
    }
    let classes: [Class; 3] = Class::ALL;
    for class in classes {
        let name = match class {
            Class::Sequential => "sequential",
            Class::Looping => "looping",
            Class::Other => "other",
        };
        assert_eq!(class.name(), name);
    }
}

#[test]
fn a_host_of_the_first_release_drives_a_policy() -> Result<(), Damaged> {
    assert_eq!(CONFIG.params, Params::default());
    assert_eq!(bytemuck::bytes_of(&CONFIG.params).len(), 24);
    assert_ne!(REFERENCE, Reference::default());
    let [table_bytes, record_bytes, budget]: [usize; 3] = [
        CONFIG.table_bytes(),
        CONFIG.record_bytes(),
        CONFIG.budget_bytes(),
    ];
    assert!(table_bytes + 4 * record_bytes <= budget);
    let (mut tables, mut records) = (vec![0u64; table_bytes / 8], vec![0u64; record_bytes / 2]);
    let mut policy: Policy<'_> = Policy::open(
        &CONFIG,
        bytemuck::cast_slice_mut(&mut tables),
        bytemuck::cast_slice_mut(&mut records),
    )?;

    let learned = Learned {
        seq_count: 0u64,
        loop_count: 0u64,
        period: 0u64,
    };
    assert_eq!(learned, Learned::default());
    policy.teach(REFERENCE.signature, &learned)?;
    assert_eq!(policy.reference(Slot(0u32), &REFERENCE)?, Class::Other);
    assert_eq!(policy.partition_sizes(), [0u32, 0, 1]);
    let mut known = Vec::new();
    policy.signatures(&mut |info| known.push(info));
    let expected = SignatureInfo {
        signature: REFERENCE.signature,
        class: Class::Other,
        period: None::<u64>,
        references: 1u64,
        hits: 0u64,
        resident: 1u32,
        learned: known[0].learned,
    };
    assert_eq!(known, [expected]);
    assert_eq!(policy.evict()?.max(None), Some(Slot(0)));
    policy.remove(Slot(0))?;
    assert_eq!(policy.validate()?, 0u32);

    let error: Box<dyn std::error::Error> = Box::new(Damaged("why"));
    assert!(error.to_string().ends_with("why"));
    Ok(())
}

#[test]
fn the_cache_on_the_heap_keeps_its_methods() -> Result<(), Damaged> {
    let mut cache = VecCache::new(CONFIG).evicting_in_bursts(2u32);
    assert_eq!(
        cache.access(&REFERENCE)?,
        Access {
            hit: false,
            class: Class::Other
        }
    );
    cache.access_all(&[REFERENCE], |access| assert!(access.hit))?;
    assert_eq!(cache.resident(), 1usize);
    cache.invalidate(REFERENCE.file, REFERENCE.block)?;
    assert_eq!(cache.policy()?.validate()?, 0);
    Ok(())
}

#[cfg(feature = "baselines")]
#[test]
fn the_baselines_keep_their_names() {
    use pcc_policy::baselines::{ALL, Baseline, BlockName, Constructor, Future, Opt};

    struct Holding(Option<BlockName>);
    impl Baseline for Holding {
        fn access(&mut self, block: BlockName) -> bool {
            self.0.replace(block) == Some(block)
        }
    }
    let block: BlockName = (REFERENCE.file, REFERENCE.block);
    let all: [(&str, Constructor); 5] = ALL;
    assert_eq!(
        all.map(|(name, _)| name),
        ["mru", "lfu", "2q", "arc", "lirs"]
    );
    let own: Constructor = |_: usize| Box::new(Holding(None));
    for new in all.map(|(_, new)| new).into_iter().chain([own]) {
        let mut cache = new(4);
        assert_eq!([cache.access(block), cache.access(block)], [false, true]);
    }

    assert_eq!(Future::MAX_REFERENCES, u64::from(u32::MAX));
    let mut future = Future::default();
    assert!(future.push(block) && future.push(block));
    assert_eq!(future.next_use(0usize), Some(1usize));
    let opt: Opt<'_> = Opt::new(&future, 1usize);
    assert_eq!(opt.collect::<Vec<bool>>(), [false, true]);
}
